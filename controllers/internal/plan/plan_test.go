package plan

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	"pgregory.net/rapid"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const gibibyte = 1 << 30

// scene builds a 1Gi volume from words such as "a:primary,evacuate b:behind c".
// A node has a copy if it is primary, member, behind, pending or wiped.
func scene(replicas int, text string) Volume {
	v := Volume{Nodes: Nodes{}, ReplicatedVolume: &v1alpha1.ReplicatedVolume{
		Spec:   v1alpha1.ReplicatedVolumeSpec{Size: resource.MustParse("1Gi"), Replicas: int32(replicas), MinReplicas: 1},
		Status: v1alpha1.ReplicatedVolumeStatus{Size: gibibyte},
	}}
	for word := range strings.FieldsSeq(text) {
		name, traits, _ := strings.Cut(word, ":")
		has := func(options ...string) bool {
			return slices.ContainsFunc(strings.Split(traits, ","), func(trait string) bool { return slices.Contains(options, trait) })
		}
		node := Node{
			Ready: !has("down", "away"), Away: has("away"), Evacuate: has("evacuate"), Unschedulable: has("cordon"), Freeing: has("freeing"),
			Cordoned: has("draining", "drained"), LetGo: has("drained"), Capacity: 2 * gibibyte, Free: gibibyte,
		}
		r := v1alpha1.Replica{Node: name, ID: name, Leaving: has("leaving"), Full: has("full")}
		set := func(when bool, change func()) {
			if when {
				change()
			}
		}
		set(has("roomy"), func() { node.Free = 2 * gibibyte })
		set(has("full"), func() { node.Free = 1 << 20 })
		set(has("limited"), func() { node.OvercommitPercent, node.Promised = 100, gibibyte })
		set(has("spent"), func() { node.OvercommitPercent, node.Promised = 100, gibibyte+1 })
		set(has("east"), func() { node.Zone = "east" })
		set(has("vm"), func() { v.Spec.FollowVM, v.Status.PreferredPrimary = v1alpha1.FollowReplica, name })
		set(has("pvm"), func() { v.Status.Pair = &v1alpha1.Pair{Primary: v1alpha1.PairSide{Node: name}} })
		set(has("joins", "svm"), func() { v.Status.Pair.Secondary = &v1alpha1.PairSide{Node: name} })
		set(has("svm"), func() { v.Status.Pair.State = v1alpha1.PairPaired })
		set(has("failed"), func() { r.Fault = "sync failed" })
		set(has("pending"), func() { r.ID = "" })
		set(has("wiped"), func() { r.ID = "new" })
		set(has("primary"), func() { v.Status.Primary = name })
		set(has("primary", "member", "wiped"), func() {
			v.Status.Epoch, v.Status.InSync = 1, append(v.Status.InSync, v1alpha1.Member{ID: name, Node: name})
		})
		set(has("primary", "member", "wiped", "behind", "pending"), func() { v.Status.Replicas = append(v.Status.Replicas, r) })
		v.Nodes[name] = node
	}
	return v
}

func (v Volume) decide() {
	v.Grow()
	v.Place()
	v.RetireFailed()
	v.Retire()
}

// layout lists the copies, with a minus before those that are leaving.
func (v Volume) layout() string {
	var words []string
	for _, r := range v.Status.Replicas {
		words = append(words, map[bool]string{true: "-"}[r.Leaving]+r.Node)
	}
	return strings.Join(words, " ")
}

// The controller looks at a volume again when a node has freed a copy only if it is not Placed.
func TestPairWaitsForItsNode(t *testing.T) {
	v := scene(2, "a:primary,pvm b:member c:joins,freeing")
	if v.decide(); v.placement().Reason != "NoCopyForVM" {
		t.Errorf("got %+v", v.placement())
	}
}

func TestArrangement(t *testing.T) {
	for _, c := range []struct {
		name        string
		replicas    int
		scene, want string
	}{
		{"roomiest first", 2, "a b:roomy c", "b a"},
		{"zones before room", 2, "a:roomy b:roomy c:east", "a c"},
		{"only eligible nodes", 5, "a:down b:cordon c:evacuate d:full e:freeing f:spent g:limited", "g"},
		{"more copies", 3, "a:primary b:member c", "a b c"},
		{"fewer: the one behind goes", 2, "a:behind b:primary c:member", "-a b c"},
		{"fewer: offline before catching up", 2, "a:primary b:behind,down c:behind", "a -b c"},
		{"fewer: never the primary", 1, "a:member b:primary c:member", "-a b -c"},
		{"fewer: zones stay spread", 2, "a:primary b:member c:member,east", "a -b c"},
		{"fewer: not without a primary", 1, "a:primary,down b:behind", "a b"},
		{"briefly down", 2, "a:primary b:behind,down c", "a b"},
		{"down before its copy was made", 2, "a:primary b:pending,down c", "a b c"},
		{"away: replacement first", 2, "a:primary b:behind,away c", "a b c"},
		{"away: kept while that catches up", 2, "a:primary b:behind,away c:behind", "a b c"},
		{"away: leaves after", 2, "a:primary b:behind,away c:member", "a -b c"},
		{"away: returns in time", 2, "a:primary b:member c:behind", "a b -c"},
		{"away: a member is not replaced", 2, "a:primary b:member,away c", "a b"},
		{"away before the first epoch", 1, "a:pending,away b", "a b"},
		{"failed: leaves at once", 2, "a:primary b:behind,failed c", "a -b c"},
		{"failed: leaves with no spare", 3, "a:primary b:member c:behind,failed", "a b -c"},
		{"failed: the last member stays", 2, "a:primary,failed b:behind c", "a b"},
		{"failed: stays with no primary", 2, "a:primary,down b:behind,failed c", "a b"},
		{"evacuate: add first", 1, "a:primary,evacuate b", "a b"},
		{"evacuate: then leave", 1, "a:primary,evacuate b:member", "-a b"},
		{"evacuate: nowhere to go", 2, "a:primary,evacuate b:member", "a b"},
		{"evacuate: two nodes, one spare", 2, "a:primary,evacuate b:member,evacuate c:member", "a -b c"},
		{"a leaving node is not reused", 2, "a:primary b:behind,leaving", "a -b"},
		{"pair: a copy for each VM", 2, "a:primary b:member c:roomy d:pvm e:joins", "-a -b d e"},
		{"pair: the other copy goes", 2, "a:primary,pvm b:member c:behind,joins", "a -b c"},
		{"pair: nothing moves under it", 2, "a:primary,pvm,evacuate b:behind,failed,svm c", "a b"},
		{"follow: add first", 2, "a:primary b:member c:roomy d:vm", "a b d"},
		{"follow: wait for it to catch up", 2, "a:primary b:member c:behind,vm", "a b c"},
		{"follow: wait for it to take over", 1, "a:primary b:member,vm", "a b"},
		{"follow: then another leaves", 1, "a:member b:primary,vm", "-a b"},
		{"follow: zones stay spread", 2, "a:member b:member,east c:primary,vm", "-a b c"},
		{"follow: not at the cost of a zone", 2, "a:primary b:member,east,drained c:vm", "a b"},
		{"follow: the VM moved on", 2, "a:primary b:member c:behind d:vm", "a b -c"},
		{"follow: not while degraded", 2, "a:primary b:behind c:vm", "a b"},
		{"follow: a repair goes there", 2, "a:primary b:roomy c:vm", "a c"},
		{"follow: only to an eligible node", 1, "a:primary b:vm,cordon c", "a"},
		{"drain: no new copies", 2, "a:drained,roomy b c", "b c"},
		{"drain: other copies stay", 2, "a:primary,drained b:member c", "a b"},
		{"drain: a last copy is copied", 1, "a:primary,draining b", "a b"},
		{"drain: and then leaves", 1, "a:primary,draining,vm b:member", "-a b"},
		{"drain: one copy for two nodes", 2, "a:primary,drained b:member,draining c d", "a b c"},
		{"drain: catching up will do", 2, "a:primary,draining b:behind c", "a b"},
		{"drain: an offline copy will not", 2, "a:primary,draining b:behind,down c", "a b c"},
	} {
		v := scene(c.replicas, c.scene)
		v.decide()
		if got := v.layout(); got != c.want {
			t.Errorf("%s: %q gave %q, want %q", c.name, c.scene, got, c.want)
		}
	}
}

func TestFreeable(t *testing.T) {
	for _, c := range []struct {
		minReplicas int32
		scene, want string
	}{
		{1, "a:primary b:behind,leaving", "b"},
		{1, "a:primary b:behind,leaving,away", "b"},
		{1, "a:primary b:member,leaving", ""},
		{1, "a:primary b:wiped,leaving", ""},
		{1, "a:primary,down b:behind,leaving", ""},
		{1, "a:primary,wiped b:behind,leaving", ""},
		{2, "a:primary b:behind,leaving", ""},
		{2, "a:primary b:behind,leaving,failed", "b"},
	} {
		v := scene(2, c.scene)
		v.Spec.MinReplicas = c.minReplicas
		if got := strings.Join(v.Freeable(), " "); got != c.want {
			t.Errorf("%q: may free %q, want %q", c.scene, got, c.want)
		}
	}
}

func TestTheLastCopyWithAPinIsKept(t *testing.T) {
	for _, c := range []struct{ name, holders, copies, want string }{
		{"both have it", "a b", "a b", "b"},
		{"only the one that stays has it", "a", "a", "b"},
		{"the other joined later", "b", "b", ""},
		{"the other was replaced on its node", "a b", "old b", ""},
		{"it is being taken", "", "a b", ""},
	} {
		v := scene(2, "a:primary b:behind,leaving")
		v.Status.Pins = []v1alpha1.Pin{{ID: 2, Holders: strings.Fields(c.holders), Copies: strings.Fields(c.copies)}}
		if got := strings.Join(v.Freeable(), " "); got != c.want {
			t.Errorf("%s: may free %q, want %q", c.name, got, c.want)
		}
	}
}

func TestLastCopy(t *testing.T) {
	for _, c := range []struct {
		minReplicas int32
		scene       string
		last        bool
	}{
		{1, "a:primary", true},
		{1, "a:primary,down b:behind", true},
		{1, "a:member,pending", true},
		{1, "a:primary b:member", false},
		{1, "a:primary b:member,draining", false},
		{1, "a:primary b:member,drained", true},
		{1, "a:primary b:member,down", true},
		{1, "a:primary b:member,leaving", true},
		{1, "a:primary b:wiped", true},
		{1, "a:behind b:primary,drained", false},
		{1, "a b:primary", false},
		{2, "a:member b:primary", true},
		{2, "a:member b:primary c:member", false},
	} {
		v := scene(3, c.scene)
		v.Spec.MinReplicas = c.minReplicas
		if v.LastCopyOn("a") != c.last {
			t.Errorf("%q with minReplicas %d: last is %v", c.scene, c.minReplicas, !c.last)
		}
	}
}

// With agents that do as they are asked, any cordons and any VM end with no last
// copy on a cordoned node, and with nothing more to move.
func TestMovesEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pick := func(options ...string) string { return rapid.SampledFrom(options).Draw(t, "trait") }
		replicas := rapid.IntRange(1, 3).Draw(t, "replicas")
		words := []string{"x", "y:east", "z", "vm:" + pick("", "east")}
		for i := range replicas {
			words = append(words, fmt.Sprintf("n%d:member,%s,%s", i, pick("", "draining", "drained"), pick("", "east")))
		}
		v := scene(replicas, strings.Join(words, " "))
		v.Spec.MinReplicas, v.Status.Primary = int32(rapid.IntRange(1, replicas).Draw(t, "minReplicas")), "n0"
		v.Spec.FollowVM, v.Status.PreferredPrimary = v1alpha1.FollowReplica, pick("", "vm", "n0")
		var layout string
		for range 10 {
			layout = v.layout()
			v.decide()
			v.Status.Replicas, v.Status.InSync = v.filter(func(r v1alpha1.Replica) bool { return !r.Leaving }), nil
			for i, r := range v.Status.Replicas {
				v.Status.Replicas[i].ID, v.Status.InSync = r.Node, append(v.Status.InSync, v1alpha1.Member{ID: r.Node, Node: r.Node})
				if r.Node == v.Status.PreferredPrimary || !slices.Contains(Holders(v.Status.Replicas), v.Status.Primary) {
					v.Status.Primary = r.Node
				}
			}
		}
		if v.layout() != layout || len(v.Status.Replicas) != replicas {
			t.Fatalf("%q went on to %q", layout, v.layout())
		}
		for name, node := range v.Nodes {
			if node.Cordoned && v.LastCopyOn(name) {
				t.Fatalf("%q leaves a last copy on %s", layout, name)
			}
		}
	})
}

func TestConditions(t *testing.T) {
	for _, c := range []struct{ scene, kind, reason, message string }{
		{"", "Placed", "NoNodes", "Start an agent"},
		{"a:cordon b:full", "Placed", "TooFewNodes", "1 out of space, 1 unschedulable"},
		{"a:primary,draining b:member,drained c:drained", "Placed", "LastCopyCordoned", "1 cordoned"},
		{"a:cordon", "Ready", "NotPlaced", "Placed condition"},
		{"a:pending b:pending", "Ready", "Starting", "a is Pending"},
		{"a:primary", "Ready", "Serving", "on a"},
		{"a:primary", "Degraded", "CopiesNotPlaced", "1 of 2"},
		{"a:primary b:member", "Degraded", "InSync", "2 of 2"},
		{"a:primary b:wiped", "Degraded", "CopiesOutOfSync", "b is CatchingUp"},
		{"a:primary b:member,failed", "Degraded", "CopiesOutOfSync", "b is Failed (sync failed)"},
		{"a:primary,down b:member", "Ready", "FailingOver", "from a"},
		{"a:primary,down b:behind", "Ready", "NoMember", "godwit promote"},
		{"a:primary,wiped b:behind", "Ready", "NoMember", "a has lost its copy"},
		{"a:primary,failed b:behind", "Placed", "NoSource", "primary"},
		{"a:primary b:member,full", "DiskFull", "PoolFull", "on b"},
	} {
		got := meta.FindStatusCondition(scene(2, c.scene).Describe(), c.kind)
		if got.Reason != c.reason || !strings.Contains(got.Message, c.message) {
			t.Errorf("%q: %s is %s (%s), want %s (%s)", c.scene, c.kind, got.Reason, got.Message, c.reason, c.message)
		}
	}
}

func TestGrowth(t *testing.T) {
	v := scene(2, "a:primary b:member")
	v.Spec.Size = *resource.NewQuantity(16<<40+1, resource.BinarySI)
	if v.Grow(); v.Status.Size != 16<<40+512 {
		t.Errorf("grew to %d", v.Status.Size)
	}
	v = scene(2, "a:primary b:member,limited")
	v.Spec.Size = resource.MustParse("2Gi")
	if v.Grow(); v.Status.Size != gibibyte || v.placement().Reason != "GrowthBlocked" {
		t.Errorf("grew to %d past a limit: %v", v.Status.Size, v.placement())
	}
}

func TestBurstSpreadsCopiesAndPrimaries(t *testing.T) {
	nodes := scene(0, "a b c").Nodes
	nodes.Promise("a", 16<<40)
	copies, primaries := map[string]int{}, map[string]int{}
	for i := range 90 {
		v := scene(2, "")
		v.Nodes, v.Status.VolumeID = nodes, fmt.Sprint(i)
		v.Place()
		primaries[v.Status.Replicas[0].Node]++
		for _, r := range v.Status.Replicas {
			nodes.Promise(r.Node, v.Status.Size)
			copies[r.Node]++
		}
	}
	for name := range nodes {
		if copies[name] < 55 || primaries[name] < 15 {
			t.Errorf("copies %v, primaries %v", copies, primaries)
		}
	}
}

func TestDecisionsAreSafeAndSettle(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pick := func(options ...string) string { return rapid.SampledFrom(options).Draw(t, "trait") }
		words := []string{"p:primary," + pick("", "", "", "down", "failed", "evacuate", "leaving", "wiped", "draining")}
		for i := range rapid.IntRange(0, 6).Draw(t, "nodes") {
			words = append(words, fmt.Sprintf("n%d:%s,%s,%s,%s", i, pick("", "member", "member", "behind", "pending", "wiped"),
				pick("", "", "down", "away", "evacuate", "cordon", "freeing", "full", "draining", "drained"), pick("", "", "failed", "leaving", "vm"), pick("", "east")))
		}
		v := scene(rapid.IntRange(1, 5).Draw(t, "replicas"), strings.Join(words, " "))
		before := Volume{v.DeepCopy(), v.Nodes}
		v.decide()

		if !reflect.DeepEqual(v.Status.Membership, before.Status.Membership) {
			t.Fatal("the membership changed")
		}
		if !before.hasPrimary() && (v.layout() != before.layout() || len(v.Freeable()) > 0) {
			t.Fatalf("with no primary, %q became %q", before.layout(), v.layout())
		}
		good := func(v Volume) int { return v.count(func(r v1alpha1.Replica) bool { return !r.Leaving && v.inSync(r) }) }
		if good(v) < min(good(before), v.wanted()) {
			t.Fatalf("%q became %q, which keeps %d good copies", before.layout(), v.layout(), good(v))
		}
		for i, r := range v.Status.Replicas {
			if i < len(before.Status.Replicas) && before.Status.Replicas[i].Leaving && !r.Leaving {
				t.Fatalf("%s is no longer leaving", r.Node)
			}
			if i >= len(before.Status.Replicas) && before.obstacle(r.Node) != "" {
				t.Fatalf("placed on %s, which is %s", r.Node, before.obstacle(r.Node))
			}
		}
		for _, node := range v.Freeable() {
			if kubeapi.InSet(&v.Status, node) || !kubeapi.ReplicaOn(&v.Status, node).Leaving {
				t.Fatalf("would free %s", node)
			}
		}
		settled := v.layout()
		if v.decide(); v.layout() != settled {
			t.Fatalf("%q went on to %q", settled, v.layout())
		}
	})
}
