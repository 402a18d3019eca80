// Package mirroring starts and stops a volume's mirror and gives it orders, for the CLI.
package mirroring

import (
	"context"
	"errors"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/util/retry"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Start mirrors a volume to a site. choose puts the user's options into the mirror, be it new or old.
func Start(ctx context.Context, api client.Client, volume client.ObjectKey, site string, choose func(*v1alpha1.Mirror)) (*v1alpha1.ReplicatedVolume, error) {
	// A tenant may be unable to read sites, and then learns of a wrong one from the volume.
	var remote v1alpha1.RemoteSite
	switch err := api.Get(ctx, client.ObjectKey{Name: site}, &remote); {
	case apierrors.IsNotFound(err):
		return nil, fmt.Errorf("there is no RemoteSite %q; kubectl get remotesites lists them", site)
	case err == nil && !remote.Allows(volume.Namespace):
		return nil, fmt.Errorf("namespace %s may not use site %s: add it to spec.namespaces of the RemoteSite", volume.Namespace, site)
	case err != nil && !apierrors.IsForbidden(err):
		return nil, err
	}
	return edit(ctx, api, volume, func(v *v1alpha1.ReplicatedVolume) error {
		if v.Spec.Mirror == nil {
			v.Spec.Mirror = &v1alpha1.Mirror{Site: site}
		}
		if v.Spec.Mirror.Site != site {
			return fmt.Errorf("the volume is mirrored to site %s, and can have only one mirror: run godwit mirror stop first", v.Spec.Mirror.Site)
		}
		choose(v.Spec.Mirror)
		return nil
	})
}

// AwaitMirrored waits until the far copy is consistent and within its lag target.
func AwaitMirrored(ctx context.Context, api client.Client, v *v1alpha1.ReplicatedVolume, say func(string)) error {
	tell := follow.News(say)
	return follow.Until(ctx, api, v, func(trouble error) (bool, error) {
		if v.Spec.Mirror == nil {
			return false, errors.New("the mirror was stopped")
		}
		mirrored := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionMirrored)
		if mirrored == nil || mirrored.ObservedGeneration < v.Generation {
			tell("", trouble)
			return false, nil
		}
		tell(follow.Obstacle(v.Status.Conditions, v1alpha1.ConditionMirrored), trouble)
		return mirrored.Status == metav1.ConditionTrue, nil
	})
}

// Stop ends a volume's mirror, and returns what its user should know of what is left.
func Stop(ctx context.Context, api client.Client, volume client.ObjectKey) (outcome string, err error) {
	_, err = edit(ctx, api, volume, func(v *v1alpha1.ReplicatedVolume) error {
		switch {
		case v.Spec.Mirror == nil:
			outcome = "The volume has no mirror."
		case role(v) == v1alpha1.MirrorSwitching:
			return errors.New("the sites are switching, and neither would take writes: finish that first, with godwit mirror promote")
		case role(v) == v1alpha1.MirrorFollower:
			outcome = fmt.Sprintf("The volume no longer follows site %s. It stays read-only until godwit mirror promote --force.", v.Spec.Mirror.Site)
		default:
			outcome = fmt.Sprintf("The volume is no longer mirrored. Its far copy at site %s stays as it is, and reports a silent source until you delete it or stop the mirror there too.", v.Spec.Mirror.Site)
		}
		v.Spec.Mirror = nil
		return nil
	})
	return outcome, err
}

func edit(ctx context.Context, api client.Client, volume client.ObjectKey, change func(*v1alpha1.ReplicatedVolume) error) (v *v1alpha1.ReplicatedVolume, err error) {
	err = retry.RetryOnConflict(retry.DefaultRetry, func() (err error) {
		if v, err = kubeapi.GetVolume(ctx, api, volume); err != nil {
			return err
		}
		before := v.DeepCopy()
		if err := change(v); err != nil {
			return err
		}
		return kubeapi.Patch(ctx, api, before, v)
	})
	return v, err
}
