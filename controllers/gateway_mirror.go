package controllers

import (
	"cmp"
	"context"
	"encoding/json"
	"net"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=create

func (f *farCopies) addMirrors() {
	handleSite(f.gateway, agentapi.Offer, func(offer agentapi.MirrorOffer) string { return offer.Namespace }, f.follow)
}

// follow joins a source's stream to the far copy's primary.
func (f *farCopies) follow(ctx context.Context, caller *v1alpha1.RemoteSite, offer agentapi.MirrorOffer) (net.Conn, error) {
	if err := checkOfferedName(offer.Name); err != nil {
		return nil, err
	}
	lookUp := func() (*v1alpha1.ReplicatedVolume, error) { return f.farCopy(ctx, caller, offer) }
	return awaitFarCopy(ctx, lookUp, func(v *v1alpha1.ReplicatedVolume) (net.Conn, error) {
		if !kubeapi.Initialised(v) || v.Status.Primary == "" || v.Status.Size < min(offer.Size, kubeapi.WantedSize(v)) {
			return nil, whyUnserved(v)
		}
		return openOnPrimary(ctx, f.agents, v, agentapi.Follow, agentapi.Volume{ID: v.Status.VolumeID})
	})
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
