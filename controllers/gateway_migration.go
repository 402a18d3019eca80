package controllers

import (
	"context"
	"errors"
	"net"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=delete

// maxReserved is the most volumes of one migration.
const maxReserved = 64

// These calls make and delete the far volumes of a migration. They carry no stream.
const (
	reserveStream  call.Stream[reservation] = "/v1/migration/reserve"
	withdrawStream call.Stream[reservation] = "/v1/migration/withdraw"
)

type reservation struct {
	Namespace string           `json:"namespace"`
	Migration types.UID        `json:"migration"`
	DryRun    bool             `json:"dryRun,omitempty"`
	Volumes   []reservedVolume `json:"volumes"`
}

type reservedVolume struct {
	Name        string            `json:"name"`
	Size        int64             `json:"size,omitempty"`
	Replicas    int32             `json:"replicas,omitempty"`
	MinReplicas int32             `json:"minReplicas,omitempty"`
	Claim       v1alpha1.Claim    `json:"claim,omitzero"`
	IOLimits    v1alpha1.IOLimits `json:"ioLimits,omitzero"`
}

func (f *farCopies) addMigrations() {
	handleSite(f.gateway, agentapi.Emigrate, func(offer agentapi.MigrationOffer) string { return offer.Namespace }, f.immigrate)
	for stream, answer := range map[call.Stream[reservation]]func(context.Context, *v1alpha1.RemoteSite, reservation) error{
		reserveStream: f.reserve, withdrawStream: f.withdraw,
	} {
		answerSite(f.gateway, stream, func(r reservation) string { return r.Namespace },
			func(ctx context.Context, caller *v1alpha1.RemoteSite, r reservation) error {
				if len(r.Volumes) > maxReserved {
					return call.Refuse("InvalidOffer", "a migration has at most %d volumes", maxReserved)
				}
				return answer(ctx, caller, r)
			})
	}
}

// findImmigrant returns the volume of a name, and whether that migration made it.
func (f *farCopies) findImmigrant(ctx context.Context, caller *v1alpha1.RemoteSite, namespace, name string, migration types.UID) (*v1alpha1.ReplicatedVolume, bool, error) {
	if err := checkOfferedName(name); err != nil {
		return nil, false, err
	}
	v, err := find[v1alpha1.ReplicatedVolume](ctx, f.live, namespace, name)
	return v, v != nil && v.Spec.MigratedFrom != nil && *v.Spec.MigratedFrom == v1alpha1.MigrationOrigin{Site: caller.Name, ID: migration}, err
}

// reserve makes nothing until every name is free.
func (f *farCopies) reserve(ctx context.Context, caller *v1alpha1.RemoteSite, r reservation) error {
	var missing []reservedVolume
	for _, wanted := range r.Volumes {
		v, ours, err := f.findImmigrant(ctx, caller, r.Namespace, wanted.Name, r.Migration)
		switch {
		case err != nil:
			return err
		case v != nil && v.DeletionTimestamp != nil:
			return call.Refuse("NameTaken", "volume %s/%s is being deleted there", v.Namespace, v.Name)
		case ours:
			continue
		case v != nil:
			return call.Refuse("NameTaken", "an unrelated volume %s/%s exists there: delete it", v.Namespace, v.Name)
		}
		if claim, err := find[corev1.PersistentVolumeClaim](ctx, f.live, r.Namespace, wanted.Name); err != nil {
			return err
		} else if claim != nil {
			return call.Refuse("NameTaken", "an unrelated claim %s/%s exists there: delete it", claim.Namespace, claim.Name)
		}
		missing = append(missing, wanted)
	}
	var tried int64
	for _, wanted := range missing {
		v := &v1alpha1.ReplicatedVolume{
			ObjectMeta: metav1.ObjectMeta{Namespace: r.Namespace, Name: wanted.Name},
			Spec: v1alpha1.ReplicatedVolumeSpec{
				Size: *resource.NewQuantity(wanted.Size, resource.BinarySI), Replicas: wanted.Replicas, MinReplicas: wanted.MinReplicas,
				Claim: wanted.Claim, IOLimits: wanted.IOLimits, MigratedFrom: &v1alpha1.MigrationOrigin{Site: caller.Name, ID: r.Migration},
			},
		}
		var options []client.CreateOption
		size := wanted.Size
		if r.DryRun {
			tried += size
			options, size = append(options, client.DryRunAll), tried
		}
		if err := f.grant(ctx, caller, v, size, func() error { return f.live.Create(ctx, v, options...) }); err != nil {
			return err
		}
	}
	return nil
}

// withdraw deletes a cancelled migration's volumes. It spares one that has been granted, whatever the caller says.
func (f *farCopies) withdraw(ctx context.Context, caller *v1alpha1.RemoteSite, r reservation) error {
	for _, unwanted := range r.Volumes {
		v, ours, err := f.findImmigrant(ctx, caller, r.Namespace, unwanted.Name, r.Migration)
		if err != nil {
			return err
		}
		if !ours || v.DeletionTimestamp != nil {
			continue
		}
		stage := agentapi.StageCopying
		if v.Status.Primary != "" {
			if stage, err = arrivalOf(ctx, f.agents, v); err != nil {
				return call.Refuse("FarCopyUnavailable", "volume %s is not being served, so it cannot be known to be unused: %v", v.Name, err)
			}
		}
		if stage >= agentapi.StageBorrowing || v.Status.Arrival != "" && v.Status.Arrival != v1alpha1.ArrivalReceiving {
			return call.Refuse("Switched", "volume %s has taken over there, and is not deleted", v.Name)
		}
		if err := f.live.Delete(ctx, v, client.Preconditions{UID: &v.UID}); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	return nil
}

// immigrate joins a source's stream to the far volume's primary. It waits a while for the volume to be made and served.
func (f *farCopies) immigrate(ctx context.Context, caller *v1alpha1.RemoteSite, offer agentapi.MigrationOffer) (net.Conn, error) {
	stream := agentapi.MigrationStream{Site: caller.Name, Namespace: offer.Namespace, Stream: offer.Stream}
	if offer.Stream == agentapi.StreamCount {
		return f.anyAgent(ctx, stream)
	}
	lookUp := func() (*v1alpha1.ReplicatedVolume, error) {
		v, ours, err := f.findImmigrant(ctx, caller, offer.Namespace, offer.Name, types.UID(offer.Migration))
		return onlyIf(ours, v), err
	}
	return awaitFarCopy(ctx, lookUp, func(v *v1alpha1.ReplicatedVolume) (net.Conn, error) {
		switch {
		case v == nil || kubeapi.Released(v):
			return nil, call.Refuse(agentapi.FarCopyMissing, "there is no volume %s/%s of this migration", offer.Namespace, offer.Name)
		case !kubeapi.Initialised(v) || v.Status.Primary == "":
			return nil, whyUnserved(v)
		}
		stream.Volume = v.Status.VolumeID
		return openOnPrimary(ctx, f.agents, v, agentapi.Immigrate, stream)
	})
}

// anyAgent serves a dry run: every node asks the others for blocks alike.
func (f *farCopies) anyAgent(ctx context.Context, stream agentapi.MigrationStream) (net.Conn, error) {
	var nodes v1alpha1.StorageNodeList
	if err := f.live.List(ctx, &nodes); err != nil {
		return nil, err
	}
	err := errors.New("none is ready")
	for i := range nodes.Items {
		if node := &nodes.Items[i]; kubeapi.NodeReady(node) {
			var conn net.Conn
			if conn, err = agentapi.Immigrate.Open(ctx, f.agents, node.Name, stream); err == nil {
				return conn, nil
			}
		}
	}
	return nil, call.Refuse("FarCopyUnavailable", "no node answers: %v", err)
}
