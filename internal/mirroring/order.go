package mirroring

import (
	"context"
	"errors"
	"fmt"
	"io"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/follow"
)

// Give refuses an order that does not fit the volume, and returns the volume with the order.
func Give(ctx context.Context, api client.Client, volume client.ObjectKey, order v1alpha1.MirrorOrder) (*v1alpha1.ReplicatedVolume, error) {
	return edit(ctx, api, volume, func(v *v1alpha1.ReplicatedVolume) error {
		if err := check(v, order); err != nil {
			return err
		}
		metav1.SetMetaDataAnnotation(&v.ObjectMeta, v1alpha1.MirrorOrderAnnotation, string(order))
		return nil
	})
}

// AwaitOrder waits until the order is carried out. It tells out what the order waits for.
func AwaitOrder(ctx context.Context, api client.Client, v *v1alpha1.ReplicatedVolume, order v1alpha1.MirrorOrder, out io.Writer) error {
	tell := follow.News(func(news string) { fmt.Fprintln(out, news) })
	err := follow.Until(ctx, api, v, func(trouble error) (bool, error) {
		if v.Status.Mirror != nil {
			tell(v.Status.Mirror.Order, trouble)
		}
		return v.Annotations[v1alpha1.MirrorOrderAnnotation] != string(order), nil
	})
	switch {
	case err == nil:
		return conclude(v, order, out)
	case ctx.Err() != nil:
		return fmt.Errorf("%w, and the order stands. To withdraw it: kubectl annotate -n %s replicatedvolume/%s %s-",
			err, v.Namespace, v.Name, v1alpha1.MirrorOrderAnnotation)
	}
	return err
}

func role(v *v1alpha1.ReplicatedVolume) v1alpha1.MirrorRole {
	if v.Status.Mirror == nil {
		return v1alpha1.MirrorSource
	}
	return v.Status.Mirror.Role
}

func check(v *v1alpha1.ReplicatedVolume, order v1alpha1.MirrorOrder) error {
	mirrored := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMirrored)
	switch {
	case v.Annotations[v1alpha1.MirrorOrderAnnotation] == string(order):
	case v.Spec.Mirror == nil && v.Spec.MirrorOf == "" && v.Status.Mirror == nil:
		return errors.New("the volume is not mirrored")
	case order == v1alpha1.OrderYield && (mirrored == nil || mirrored.Reason != agentapi.Diverged):
		return errors.New("the volume does not report that it has diverged. To move the source, run godwit mirror promote at the other site")
	case order == v1alpha1.OrderResync && role(v) != v1alpha1.MirrorSource:
		return errors.New("only a source can have its NBD target written afresh")
	}
	return nil
}

func conclude(v *v1alpha1.ReplicatedVolume, order v1alpha1.MirrorOrder, out io.Writer) error {
	switch {
	case v.Annotations[v1alpha1.MirrorOrderAnnotation] != "":
		return errors.New("another order has replaced this one")
	case order == v1alpha1.OrderResync:
		fmt.Fprintln(out, "If the site is a plain NBD target, it is now being written afresh.")
	case order == v1alpha1.OrderYield && role(v) == v1alpha1.MirrorFollower:
		fmt.Fprintf(out, "The volume follows the other site. Its own writes are in: kubectl get volumecheckpoints -n %s -l %s=%s\n",
			v.Namespace, v1alpha1.DivergedLabel, v.Status.VolumeID)
	case order != v1alpha1.OrderYield && role(v) == v1alpha1.MirrorSource:
		fmt.Fprintln(out, "The volume is the source, and takes writes.")
	default:
		return errors.New("the order was withdrawn")
	}
	return nil
}
