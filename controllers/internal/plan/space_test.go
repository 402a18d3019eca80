package plan

import (
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
)

func TestAWarningStandsUntilThePoolIsWellBelowItsLevel(t *testing.T) {
	var last *metav1.Condition
	for i, step := range []struct {
		full  int64
		level int32
		low   bool
	}{
		{79, 80, false}, {80, 80, true}, {79, 80, true}, {70, 80, true}, {69, 80, false}, {79, 80, false},
		{85, 80, true}, {85, 90, false}, {85, 50, true}, {99, 100, false}, {100, 100, true},
	} {
		last = new(Node{Capacity: 100 * gibibyte, Free: (100 - step.full) * gibibyte}.Space(step.level, last))
		if (last.Status == metav1.ConditionTrue) != step.low {
			t.Fatalf("step %d, %+v: got %+v", i, step, last)
		}
	}
}

func TestAVolumeNamesItsOwnPoolsThatAreFilling(t *testing.T) {
	v := scene(2, "a:primary b:member c:member,leaving d")
	for _, step := range []struct{ node, words string }{{"c", "No copy"}, {"d", "No copy"}, {"b", "filling on b."}, {"a", "filling on a, b."}} {
		node := v.Nodes[step.node]
		node.SpaceLow = true
		v.Nodes[step.node] = node
		got := meta.FindStatusCondition(v.Describe(), v1alpha1.ConditionSpaceLow)
		if !strings.Contains(got.Message, step.words) || (got.Status == metav1.ConditionFalse) != (step.words == "No copy") {
			t.Errorf("once %s is low: got %+v", step.node, got)
		}
	}
}

func TestANodeTakesCopiesUpToItsLimit(t *testing.T) {
	v := scene(2, "a b")
	for range limits.MaxCopiesPerNode - 1 {
		v.Nodes.Promise("a", 1)
		v.Nodes.Promise("b", 1)
	}
	v.Nodes.Promise("b", 1)
	v.decide()
	if got := v.placement(); v.layout() != "a" || !strings.Contains(got.Message, "1 at the limit of 1024 copies") {
		t.Errorf("placed on %q: %+v", v.layout(), got)
	}
}
