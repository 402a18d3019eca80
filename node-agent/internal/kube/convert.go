package kube

import (
	"fmt"
	"strconv"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func export(v *v1alpha1.ReplicatedVolume) string { return v.Namespace + "/" + v.Name }

func assignmentOf(v *v1alpha1.ReplicatedVolume) (engine.Assignment, error) {
	membership, err := membershipOf(&v.Status)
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
	}
	for _, r := range v.Status.Replicas {
		config.Placements = append(config.Placements, replication.Placement{Node: replication.Node(r.Node), Leaving: r.Leaving})
	}
	return engine.Assignment{ID: engine.VolumeID(v.Status.VolumeID), Export: export(v), Config: config}, nil
}

func membershipOf(stored *v1alpha1.ReplicatedVolumeStatus) (replication.Membership, error) {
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
	return m, nil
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
