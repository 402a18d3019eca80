package test

import (
	"fmt"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func patchNode(c *rig.Cluster, name, patch string) error {
	node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
	return c.Client().Patch(c.Ctx, node, client.RawPatch(types.MergePatchType, []byte(patch)))
}

func TestOneToFiveCopiesEachSurviveAllButOneNode(t *testing.T) {
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Nodes: 5}})
	for replicas := int32(1); replicas <= 5; replicas++ {
		name := fmt.Sprintf("copies-%d", replicas)
		volume, model := c.Filled(name, small, replicas)
		if got := len(c.Outsiders(volume)); got != 5-int(replicas) {
			t.Fatalf("%s leaves %d of 5 nodes without a copy", name, got)
		}
		c.Must(c.Freed(volume, c.Outsiders(volume)...))
		members := append([]string{volume.Status.Primary}, sandbox.Backups(volume)...)
		c.Start(c.VerifyCopy(members[len(members)-1], name, model)...)
		c.Await(name, sandbox.Healthy)
	}
}

func TestReplicaCountChangesUnderWrites(t *testing.T) {
	c := rig.Shared(t)
	volume, model := c.Filled("disk", small, 1)
	first := volume.Status.Primary
	load := c.StartLoad(c.Outsiders(volume)[0], "disk", model)
	for _, replicas := range []int{3, 1, 2} {
		c.Patch("disk", fmt.Sprintf(`{"spec":{"replicas":%d}}`, replicas))
		volume = c.Await("disk", sandbox.Healthy)
		c.Eventually(func() error { return c.Freed(volume, c.Outsiders(volume)...) })
		load.Progress()
	}
	load.Finish()
	added := volume.Status.Primary
	if added == first {
		added = sandbox.Backups(volume)[0]
	}
	c.VerifyCopy(added, "disk", model)
}

// testReplacement needs a controller that soon gives up on a node, and so shares the cluster of TestRepositories.
func testReplacement(c *rig.Cluster) {
	before, model := c.Filled("replaced", small, 2)
	away, spare := before.Status.Primary, c.Outsiders(before)[0]
	c.Kill(away)
	c.Await("replaced", func(v *sandbox.Volume) bool { return sandbox.InSync(v, spare) })

	c.Start(away)
	c.Eventually(func() error { return c.Freed(before, away) })
	c.VerifyCopy(spare, "replaced", model)
}

func TestEvacuationUnderWrites(t *testing.T) {
	c := rig.Shared(t)
	before, model := c.Filled("disk", small, 2)
	leaving, spare := before.Status.Primary, c.Outsiders(before)[0]
	// The client stays on the node, which goes on serving without a copy.
	load := c.StartLoad(leaving, "disk", model)
	c.Must(patchNode(c, leaving, `{"spec":{"evacuate":true}}`))
	c.Eventually(func() error {
		if members := c.Get("disk").Status.InSync; len(members) < 2 {
			t.Fatalf("the evacuation left only %v in sync", members)
		}
		var node v1alpha1.StorageNode
		c.Must(c.Client().Get(c.Ctx, client.ObjectKey{Name: leaving}, &node))
		if !meta.IsStatusConditionTrue(node.Status.Conditions, v1alpha1.ConditionEvacuated) {
			return fmt.Errorf("%s is not evacuated: %v", leaving, node.Status.Conditions)
		}
		return nil
	})
	c.Eventually(func() error { return c.Freed(before, leaving) })
	load.Finish()
	c.VerifyCopy(spare, "disk", model)
}

func TestUnplaceableVolumeSaysWhy(t *testing.T) {
	c := rig.Shared(t)
	c.Must(c.Client().Create(c.Ctx, sandbox.NewVolume("disk", small, 5)))
	volume := c.Await("disk", condition(v1alpha1.ConditionPlaced, metav1.ConditionFalse))
	why := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionPlaced)
	if !strings.Contains(why.Message, "5") || !strings.Contains(why.Message, "node") {
		t.Errorf("the message %q does not say that 5 copies lack nodes", why.Message)
	}

	c.Patch("disk", `{"spec":{"replicas":3}}`)
	c.Await("disk", sandbox.Healthy)
	c.Await("disk", condition(v1alpha1.ConditionPlaced, metav1.ConditionTrue))
}
