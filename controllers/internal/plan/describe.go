package plan

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Describe sets each copy's state and returns the volume's conditions. Their
// messages hold no times or byte counts, so an idle volume is never rewritten.
func (v Volume) Describe() []metav1.Condition {
	for i, r := range v.Status.Replicas {
		v.Status.Replicas[i].State = v.state(r)
	}
	return []metav1.Condition{v.readiness(), v.degradation(), v.placement(), v.space(), v.fullness()}
}

// Condition builds a condition.
func Condition(kind string, holds bool, reason, format string, args ...any) metav1.Condition {
	status := metav1.ConditionFalse
	if holds {
		status = metav1.ConditionTrue
	}
	return metav1.Condition{Type: kind, Status: status, Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func (v Volume) state(r v1alpha1.Replica) v1alpha1.ReplicaState {
	switch {
	case r.Leaving:
		return v1alpha1.ReplicaLeaving
	case r.Fault != "":
		return v1alpha1.ReplicaFailed
	case !v.Nodes[r.Node].Ready:
		return v1alpha1.ReplicaOffline
	case v.inSync(r):
		return v1alpha1.ReplicaInSync
	case r.Node == v.secondary():
		return v1alpha1.ReplicaSecondary
	case r.ID == "":
		return v1alpha1.ReplicaPending
	}
	return v1alpha1.ReplicaCatchingUp
}

func (v Volume) readiness() metav1.Condition {
	not := func(reason, format string, args ...any) metav1.Condition {
		return Condition(v1alpha1.ConditionReady, false, reason, format, args...)
	}
	status := &v.Status
	unreported := func(r v1alpha1.Replica) bool {
		return v.state(r) == v1alpha1.ReplicaPending && kubeapi.InSet(status, r.Node)
	}
	switch {
	case v.ready():
		return Condition(v1alpha1.ConditionReady, true, "Serving", "The primary is on %s.", status.Primary)
	case v.hasPrimary():
		return not("TooFewCopies", "Writes wait: %d in sync, and minReplicas is %d. Bring the other copies' nodes back, or lower minReplicas.",
			len(status.InSync), v.Spec.MinReplicas)
	case len(status.Replicas) == 0:
		return not("NotPlaced", "No node can take a copy. The Placed condition says why.")
	case status.Promote != "":
		return not("Promoting", "Waiting for %s to take over with its stale copy.", status.Promote)
	case status.Epoch == 0 || v.count(unreported) > 0:
		return not("Starting", "Waiting for the agents to open the copies: %s.", v.summary(status.Replicas))
	case v.count(v.inSync) > 0:
		return not("FailingOver", "Waiting for an in-sync copy to take over from %s.", status.Primary)
	}
	return not("NoMember", "No copy with every write is available: %s. Bring one of those back. If none can return, "+
		"accept the loss of recent writes with: godwit promote %s -n %s --node NODE", v.lostMembers(), v.Name, v.Namespace)
}

func (v Volume) lostMembers() string {
	var parts []string
	for _, member := range v.Status.InSync {
		switch r := kubeapi.ReplicaOn(&v.Status, member.Node); {
		case !v.Nodes[member.Node].Ready:
			parts = append(parts, member.Node+" is not ready")
		case r != nil && r.Fault != "":
			parts = append(parts, member.Node+" has failed")
		default:
			parts = append(parts, member.Node+" has lost its copy")
		}
	}
	if len(parts) == 0 {
		return "the in-sync set is empty"
	}
	return strings.Join(parts, ", ")
}

func (v Volume) degradation() metav1.Condition {
	synced := v.count(v.inSync)
	if synced >= v.wanted() {
		return Condition(v1alpha1.ConditionDegraded, false, "InSync", "%d of %d copies are in sync.", v.wanted(), v.wanted())
	}
	if v.hasPrimary() && v.count(func(r v1alpha1.Replica) bool { return v.state(r) == v1alpha1.ReplicaSecondary }) > 0 {
		return Condition(v1alpha1.ConditionDegraded, false, "Paired", "The VM on %s can take over from the one on %s.", v.secondary(), v.Status.Primary)
	}
	behind := v.filter(func(r v1alpha1.Replica) bool { return !v.inSync(r) })
	if len(behind) == 0 {
		return Condition(v1alpha1.ConditionDegraded, true, "CopiesNotPlaced", "%d of %d copies are in sync. The Placed condition says why.", synced, v.wanted())
	}
	return Condition(v1alpha1.ConditionDegraded, true, "CopiesOutOfSync", "%d of %d copies are in sync: %s.", synced, v.wanted(), v.summary(behind))
}

func (v Volume) summary(replicas []v1alpha1.Replica) string {
	var parts []string
	for _, r := range replicas {
		part := fmt.Sprintf("%s is %s", r.Node, v.state(r))
		if r.Fault != "" {
			part += fmt.Sprintf(" (%.200s)", r.Fault)
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, ", ")
}

func (v Volume) placement() metav1.Condition {
	not := func(reason, format string, args ...any) metav1.Condition {
		return Condition(v1alpha1.ConditionPlaced, false, reason, format, args...)
	}
	kept := v.count(v.keeps)
	switch blockers := v.growthBlockers(); {
	case kept < v.wanted() && !v.rearrangeable():
		return not("NoSource", "%d of %d copies are placed. More will be once the volume has a primary to copy from.", kept, v.wanted())
	case kept < v.wanted() && len(v.Nodes) == 0:
		return not("NoNodes", "There is no StorageNode. Start an agent on each node that is to hold copies.")
	case kept < v.wanted():
		return not("TooFewNodes", "%d of %d copies are placed, and each needs a node of its own. Nodes: %s. Add or mend a node, or lower spec.replicas.",
			kept, v.wanted(), v.obstacles())
	case v.rescues() > 0:
		return not("LastCopyCordoned", "The last copy is on a cordoned node, and no other can take a copy. Nodes: %s. Add or mend a node, or uncordon it.", v.obstacles())
	case v.Status.Migration != nil && kubeapi.WantedSize(v.ReplicatedVolume) > v.Status.Size:
		return not("GrowthBlocked", "A volume does not grow once a migration has begun. Grow it at site %s, or cancel migration %s.", v.Status.Migration.Site, v.Status.Migration.Name)
	case v.pairWithout() != "":
		return not("NoCopyForVM", "A VM of the pair runs on %s, which cannot take a copy: it is %s.", v.pairWithout(), v.obstacle(v.pairWithout()))
	case len(blockers) > 0:
		return not("GrowthBlocked", "The new size would exceed the overcommitPercent of %s. Raise it, or delete other volumes.", strings.Join(blockers, ", "))
	}
	return Condition(v1alpha1.ConditionPlaced, true, "Placed", "Every copy has a node.")
}

func (v Volume) obstacles() string {
	counts := map[string]int{}
	for name := range v.Nodes {
		counts[v.obstacle(name)]++
	}
	var parts []string
	for _, obstacle := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%d %s", counts[obstacle], obstacle))
	}
	return strings.Join(parts, ", ")
}
