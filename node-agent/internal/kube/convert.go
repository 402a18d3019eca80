package kube

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func export(v *v1alpha1.ReplicatedVolume) string { return v.Namespace + "/" + v.Name }

func assignmentOf(v *v1alpha1.ReplicatedVolume) (engine.Assignment, error) {
	membership, err := membershipOf(v)
	if err != nil {
		return engine.Assignment{}, err
	}
	if v.Status.Size <= 0 {
		return engine.Assignment{}, fmt.Errorf("status.size is %d", v.Status.Size)
	}
	config := replication.Config{
		Size:       v.Status.Size,
		Copies:     int(v.Spec.Replicas),
		MinCopies:  int(v.Spec.MinReplicas),
		Membership: membership,
		Promote:    replication.Node(v.Status.Promote),
		Prefer:     replication.Node(v.Status.PreferredPrimary),
		Pins:       pinsOf(&v.Status),
		Arrives:    v.Spec.MigratedFrom != nil,
		Follows:    v.Spec.MirrorOf != "",
	}
	if pair := v.Status.Pair; pair != nil {
		config.Prefer = replication.Node(pair.Primary.Node)
	}
	for _, r := range v.Status.Replicas {
		config.Placements = append(config.Placements, replication.Placement{Node: replication.Node(r.Node), Leaving: r.Leaving})
	}
	assignment := engine.Assignment{ID: engine.VolumeID(v.Status.VolumeID), Export: export(v), Config: config, ReadOnly: config.Follows}
	if status := v.Status.Mirror; status != nil && status.Role != "" {
		assignment.ReadOnly = status.Role != v1alpha1.MirrorSource
	}
	assignment.Rates.Requests = int64(v.Spec.IOLimits.IOPS)
	if bandwidth := v.Spec.IOLimits.Bandwidth; bandwidth != nil {
		assignment.Rates.Bytes = bandwidth.Value()
	}
	assignment.SourceLost = v.Annotations[v1alpha1.SourceLostAnnotation] == "true"
	if m := v.Status.Migration; m != nil {
		assignment.Config.Left = m.Switched
		assignment.Migration = agentapi.MigrationSettings{
			ID: string(m.ID), Site: m.Site, Namespace: v.Namespace, FarName: m.FarName, MaxPause: m.MaxPause.Duration,
			BytesPerSecond: m.BytesPerSecond, PostCopy: m.PostCopy, DryRun: m.DryRun, Switched: m.Switched, Released: m.Released,
		}
	}
	assignment.Mirror, err = mirrorOf(v)
	return assignment, err
}

// mirrorOf returns no settings until the controller has let the volume through to its site.
func mirrorOf(v *v1alpha1.ReplicatedVolume) (agentapi.MirrorSettings, error) {
	wanted := v.Spec.Mirror
	if wanted == nil || v.Status.Mirror == nil || v.Status.Mirror.Site != wanted.Site {
		return agentapi.MirrorSettings{}, nil
	}
	claim, err := json.Marshal(v.Spec.Claim)
	settings := agentapi.MirrorSettings{
		Site: wanted.Site, Namespace: v.Namespace, Name: v.Name, Claim: string(claim),
		Lineage: cmp.Or(v.Spec.MirrorOf, v.Status.VolumeID), Replicas: cmp.Or(wanted.Replicas, v.Spec.Replicas),
	}
	if wanted.BandwidthLimit != nil {
		settings.BytesPerSecond = wanted.BandwidthLimit.Value()
	}
	return settings, err
}

func membershipOf(v *v1alpha1.ReplicatedVolume) (replication.Membership, error) {
	stored := &v.Status
	m := replication.Membership{Revision: uint64(stored.Revision), Epoch: replication.Epoch(stored.Epoch), Primary: replication.Node(stored.Primary)}
	for _, member := range stored.InSync {
		id, err := strconv.ParseUint(member.ID, 16, 64)
		if err != nil || id == 0 {
			return replication.Membership{}, fmt.Errorf("the member on %s has the invalid ID %q", member.Node, member.ID)
		}
		m.InSync = append(m.InSync, replication.Member{ID: replication.ReplicaID(id), Node: replication.Node(member.Node)})
	}
	for _, attachment := range stored.Attachments {
		m.Grants = append(m.Grants, replication.Grant(attachment.Grant))
	}
	addPair(&m, stored.Pair)
	var err error
	m.Source, err = sourceOf(v)
	return m, err
}

func sourceOf(v *v1alpha1.ReplicatedVolume) (replication.Source, error) {
	stored := v.Status.Source
	if stored == nil {
		return replication.Source{}, nil
	}
	image := &stored.Image
	where := agentapi.Source{Size: image.Size, Repository: stored.Repository, Namespace: v.Namespace, Root: repository.Root(image.Root)}
	if stored.Repository == "" {
		where = agentapi.Source{Size: image.Size, Pin: agentapi.Pin{Volume: image.VolumeID, ID: uint64(image.Pin)}, Holders: image.Holders}
	}
	source := replication.Source{Generation: uint64(stored.Generation)}
	if image.VolumeID == v.Status.VolumeID {
		source.Taken = pinned.MarkOf(kubeapi.MarkOf(image.Position))
	}
	var err error
	source.Where, err = json.Marshal(where)
	return source, err
}

func pinsOf(stored *v1alpha1.ReplicatedVolumeStatus) replication.Pins {
	pins := replication.Pins{Last: blocklog.PinID(stored.LastPin)}
	for _, p := range stored.Pins {
		pins.Wanted = append(pins.Wanted, replication.WantedPin{
			ID: blocklog.PinID(p.ID), From: blocklog.Block(p.StoredBytes / blocklog.BlockSize), Since: replication.Seq(p.StoredSequence),
		})
	}
	return pins
}

func storedForm(m replication.Membership) v1alpha1.Membership {
	stored := v1alpha1.Membership{Revision: int64(m.Revision), Epoch: int64(m.Epoch), Primary: string(m.Primary)}
	for _, member := range m.InSync {
		stored.InSync = append(stored.InSync, v1alpha1.Member{ID: formatID(member.ID), Node: string(member.Node)})
	}
	return stored
}

func formatID(id replication.ReplicaID) string {
	if id == 0 {
		return ""
	}
	return fmt.Sprintf("%016x", uint64(id))
}
