package controllers

import (
	"context"
	"net"
	"strings"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	// farPatience is how long an offer waits for the far copy to be served.
	farPatience = 5 * time.Second
	farRecheck  = 50 * time.Millisecond
)

// farCopies finds or makes the volumes that other sites mirror or migrate to.
type farCopies struct {
	*gateway
	// granting is held from counting a site's volumes until one more is made or grown.
	granting sync.Mutex
}

func checkOfferedName(name string) error {
	if problems := validation.IsDNS1123Subdomain(name); len(problems) > 0 {
		return call.Refuse("InvalidOffer", "the volume's name: %s", strings.Join(problems, "; "))
	}
	return nil
}

// grant makes or grows a volume to a size, if that stays within the site's quota.
func (f *farCopies) grant(ctx context.Context, caller *v1alpha1.RemoteSite, v *v1alpha1.ReplicatedVolume, size int64, write func() error) error {
	f.granting.Lock()
	defer f.granting.Unlock()
	if quota := caller.Spec.Quota; quota != nil {
		var volumes v1alpha1.ReplicatedVolumeList
		if err := f.live.List(ctx, &volumes); err != nil {
			return err
		}
		left := quota.Value()
		for i := range volumes.Items {
			if o := &volumes.Items[i]; o.UID != v.UID && charged(o, caller) {
				left -= kubeapi.WantedSize(o)
			}
		}
		if size > left {
			return call.Refuse("QuotaExceeded", "the volume needs %s, and %s is left of the quota of %s: raise spec.quota of RemoteSite %s there",
				resource.NewQuantity(size, resource.BinarySI), resource.NewQuantity(max(left, 0), resource.BinarySI), quota, caller.Name)
		}
	}
	switch err := write(); {
	case apierrors.IsNotFound(err):
		return call.Refuse("NamespaceMissing", "namespace %s does not exist there: create it", v.Namespace)
	case apierrors.IsInvalid(err), apierrors.IsForbidden(err):
		return call.Refuse("InvalidOffer", "%v", err)
	default:
		return err
	}
}

// charged reports whether a site has made a volume, or has taken over as its source and so can grow it.
func charged(v *v1alpha1.ReplicatedVolume, site *v1alpha1.RemoteSite) bool {
	if v.Spec.MigratedFrom != nil && v.Spec.MigratedFrom.Site == site.Name {
		return true
	}
	handedOver := v.Status.Mirror != nil && v.Status.Mirror.Role != "" && v.Status.Mirror.Role != v1alpha1.MirrorSource
	return v.Spec.Mirror != nil && v.Spec.Mirror.Site == site.Name && (v.Spec.MirrorOf != "" || handedOver)
}

// awaitFarCopy repeats reach for a while, as a new volume takes that to be served.
// A failure to look the volume up is final.
func awaitFarCopy(ctx context.Context, lookUp func() (*v1alpha1.ReplicatedVolume, error), reach func(*v1alpha1.ReplicatedVolume) (net.Conn, error)) (net.Conn, error) {
	for deadline := time.Now().Add(farPatience); ; {
		v, err := lookUp()
		if err != nil {
			return nil, err
		}
		conn, err := reach(v)
		if err == nil || time.Now().After(deadline) {
			return conn, err
		}
		if !ctxtime.Sleep(ctx, farRecheck) {
			return nil, err
		}
	}
}

// openOnPrimary opens a stream to a volume that has a primary.
func openOnPrimary[In any](ctx context.Context, agents *call.Client, v *v1alpha1.ReplicatedVolume, stream call.Stream[In], in In) (net.Conn, error) {
	conn, err := stream.Open(ctx, agents, v.Status.Primary, in)
	if err != nil {
		return nil, call.Refuse("FarCopyUnavailable", "the far copy is not being served: %v", err)
	}
	return conn, nil
}

// whyUnserved is the refusal for a volume that has none yet.
func whyUnserved(v *v1alpha1.ReplicatedVolume) error {
	if placed := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionPlaced); placed != nil && placed.Status == metav1.ConditionFalse {
		return call.Refuse(agentapi.FarSiteFull, "there is no room for the far copy: %s", placed.Message)
	}
	return call.Refuse("FarCopyUnavailable", "the far copy has no primary yet")
}
