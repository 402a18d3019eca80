package plan

import (
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// Space returns the node's condition SpaceLow, given the last one or nil. A warning
// stands until the pool is an eighth below the level, since a busy pool's garbage comes and goes.
func (n Node) Space(warningPercent int32, last *metav1.Condition) metav1.Condition {
	low := Condition(v1alpha1.ConditionSpaceLow, true, "PoolFilling",
		"The pool has filled to %d%% of its capacity. Writes fail once it is full: enlarge it, delete volumes, or have guests discard unused blocks.", warningPercent)
	level := float64(n.Capacity) * float64(warningPercent) / 100
	// The message names the level, so a warning at another level does not stand.
	if last != nil && last.Message == low.Message {
		level -= level / 8
	}
	if float64(n.Capacity-n.Free) >= level {
		return low
	}
	return Condition(v1alpha1.ConditionSpaceLow, false, "HasRoom", "The pool is less than %d%% full.", warningPercent)
}

// space passes the nodes' warnings on to the volume's owner, who may not be able to read a StorageNode.
func (v Volume) space() metav1.Condition {
	low := Holders(v.filter(func(r v1alpha1.Replica) bool { return v.Nodes[r.Node].SpaceLow && !r.Leaving }))
	if len(low) == 0 {
		return Condition(v1alpha1.ConditionSpaceLow, false, "HasRoom", "No copy is in a pool that is filling.")
	}
	return Condition(v1alpha1.ConditionSpaceLow, true, "PoolFilling",
		"The pool is filling on %s. Writes fail once it is full: discard unused blocks, delete volumes, or ask an administrator to enlarge it.", strings.Join(low, ", "))
}

func (v Volume) fullness() metav1.Condition {
	full := Holders(v.filter(func(r v1alpha1.Replica) bool { return r.Full && !r.Leaving }))
	if len(full) == 0 {
		return Condition(v1alpha1.ConditionDiskFull, false, "HasRoom", "Every copy has room for new data.")
	}
	return Condition(v1alpha1.ConditionDiskFull, true, "PoolFull",
		"There is no room for new data on %s. Discard unused blocks, delete volumes or enlarge the pool.", strings.Join(full, ", "))
}
