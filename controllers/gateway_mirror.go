package controllers

import (
	"cmp"
	"context"
	"encoding/json"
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
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=create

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

func (g *gateway) addMirrors() {
	f := &farCopies{gateway: g}
	handleSite(g, agentapi.Offer, func(offer agentapi.MirrorOffer) string { return offer.Namespace }, f.accept)
	f.addMigrations()
}

func (f *farCopies) accept(ctx context.Context, caller *v1alpha1.RemoteSite, offer agentapi.MirrorOffer) (net.Conn, error) {
	if problems := validation.IsDNS1123Subdomain(offer.Name); len(problems) > 0 {
		return nil, call.Refuse("InvalidOffer", "the volume's name: %s", strings.Join(problems, "; "))
	}
	for deadline := time.Now().Add(farPatience); ; {
		v, err := f.farCopy(ctx, caller, offer)
		if err != nil {
			return nil, err
		}
		conn, err := f.reach(ctx, v, offer.Size)
		if err == nil || time.Now().After(deadline) {
			return conn, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(farRecheck):
		}
	}
}

// farCopy returns the volume that an offer is for, made or grown as need be. It never touches an unrelated one.
func (f *farCopies) farCopy(ctx context.Context, caller *v1alpha1.RemoteSite, offer agentapi.MirrorOffer) (*v1alpha1.ReplicatedVolume, error) {
	v, err := find[v1alpha1.ReplicatedVolume](ctx, f.live, offer.Namespace, offer.Name)
	size := *resource.NewQuantity(offer.Size, resource.BinarySI)
	switch {
	case err != nil:
		return nil, err
	case v == nil:
		v = &v1alpha1.ReplicatedVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: offer.Namespace, Name: offer.Name},
			Spec:       v1alpha1.ReplicatedVolumeSpec{Size: size, Replicas: offer.Replicas, MirrorOf: offer.Lineage, Mirror: &v1alpha1.Mirror{Site: caller.Name}},
		}
		if offer.Lineage == "" || len(offer.Claim) > 0 && json.Unmarshal(offer.Claim, &v.Spec.Claim) != nil {
			return nil, call.Refuse("InvalidOffer", "the offer has no lineage, or a malformed claim")
		}
		return v, f.grant(ctx, caller, v, offer.Size, func() error { return f.live.Create(ctx, v) })
	case offer.Lineage == "" || cmp.Or(v.Spec.MirrorOf, v.Status.VolumeID) != offer.Lineage:
		return nil, call.Refuse("NameTaken", "an unrelated volume %s/%s exists there: delete it, or mirror a volume of another name", v.Namespace, v.Name)
	case v.DeletionTimestamp != nil:
		return nil, call.Refuse("NameTaken", "volume %s/%s is being deleted there", v.Namespace, v.Name)
	case v.Spec.Mirror == nil || v.Spec.Mirror.Site != caller.Name:
		return nil, call.Refuse("NotMirrored", "volume %s/%s no longer mirrors with this site: set its spec.mirror.site there to %s", v.Namespace, v.Name, caller.Name)
	case kubeapi.WantedSize(v) < offer.Size && (v.Status.Mirror == nil || v.Status.Mirror.Role != v1alpha1.MirrorSource):
		before := v.DeepCopy()
		v.Spec.Size = size
		return v, f.grant(ctx, caller, v, offer.Size, func() error { return kubeapi.Patch(ctx, f.live, before, v) })
	}
	return v, nil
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

// reach opens a session on the volume's primary, or says why there is none yet.
func (f *farCopies) reach(ctx context.Context, v *v1alpha1.ReplicatedVolume, size int64) (net.Conn, error) {
	if kubeapi.Initialised(v) && v.Status.Primary != "" && v.Status.Size >= min(size, kubeapi.WantedSize(v)) {
		conn, err := agentapi.Follow.Open(ctx, f.agents, v.Status.Primary, agentapi.Volume{ID: v.Status.VolumeID})
		if err != nil {
			return nil, call.Refuse("FarCopyUnavailable", "the far copy is not being served: %v", err)
		}
		return conn, nil
	}
	if placed := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionPlaced); placed != nil && placed.Status == metav1.ConditionFalse {
		return nil, call.Refuse(agentapi.FarSiteFull, "there is no room for the far copy: %s", placed.Message)
	}
	return nil, call.Refuse("FarCopyUnavailable", "the far copy has no primary yet")
}
