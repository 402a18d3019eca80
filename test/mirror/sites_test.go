// Package mirror mirrors volumes between real clusters, and to a real NBD server.
package mirror

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the faults and their moments")
	faults = flag.Int("faults", 7, "how many faults to inject")
)

const (
	mib = 1 << 20
	// size is several parts, so that a backlog passes through the stage.
	size = 12 * mib
)

var mirrored = sandbox.Is(v1alpha1.ConditionMirrored)

func because(reason string) func(*sandbox.Volume) bool {
	return sandbox.Is(v1alpha1.ConditionMirrored, reason)
}

func newMirrored(name string, size int64, site string) *sandbox.Volume {
	volume := sandbox.NewVolume(name, size, 2)
	volume.Spec.Mirror = &v1alpha1.Mirror{Site: site}
	return volume
}

// order runs godwit mirror in a cluster.
func order(t *testing.T, c *rig.Cluster, args ...string) (string, error) {
	args = append(append([]string{"mirror"}, args...), "--kubeconfig", c.Kubeconfig())
	out, err := exec.CommandContext(c.Ctx, rig.Programs(t).Godwit, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("godwit %s: %w: %s", strings.Join(args, " "), err, out)
	}
	return string(out), err
}

func mustOrder(t *testing.T, c *rig.Cluster, args ...string) {
	t.Helper()
	_, err := order(t, c, args...)
	c.Must(err)
}

// look returns the state that a far copy is at. A round may land between two
// requests, so the whole volume is read in one.
func look(c *rig.Cluster, name string, sequence *workload.Sequence) uint64 {
	for _, node := range c.Nodes() {
		if c.Running(node) {
			return c.Identify(node, name, sequence)
		}
	}
	panic("no node runs")
}

func awaitLevel(c *rig.Cluster, name string, sequence *workload.Sequence) {
	c.Eventually(func() error {
		if n, want := look(c, name, sequence), sequence.Completed.Load(); n < want {
			return fmt.Errorf("the far copy is at request %d of %d", n, want)
		}
		return nil
	})
}

func requireReadOnly(t *testing.T, c *rig.Cluster, name string) {
	t.Helper()
	disk := c.Open("node-1", name)
	defer disk.Close()
	if _, err := disk.WriteAt(make([]byte, 512), 0); !errors.Is(err, syscall.EPERM) {
		t.Fatalf("a write to the copy that follows: %v", err)
	}
}

func TestTheFarCopyIsAlwaysAStateOfTheSource(t *testing.T) {
	s := rig.NewSites(t, rig.Config{Shape: sandbox.Shape{Nodes: 2}, Patience: time.Duration(*faults) * time.Minute},
		relay.Shape{BitsPerSecond: 100e6, RoundTrip: 20 * time.Millisecond})
	east, west, rng := s.East, s.West, rand.New(rand.NewPCG(*seed, 0))
	east.Create(newMirrored("db", size, "west"))
	west.Await("db", mirrored)
	writer := east.StartWriter("db", workload.NewSequence(size))

	var last uint64
	check := func() {
		t.Helper()
		n := look(west, "db", writer.Sequence)
		if n < last {
			t.Fatalf("the far copy went back from request %d to %d", last, n)
		}
		last = n
	}
	kill := func(c *rig.Cluster, names ...string) func() {
		c.Kill(names...)
		return func() { c.Start(names...) }
	}
	kinds := []func() (mend func()){
		func() func() { s.Cut(); return s.Restore },
		func() func() { s.Reset(); return func() {} },
		func() func() { return kill(east, east.Get("db").Status.Primary) },
		func() func() { return kill(west, west.Await("db", sandbox.Healthy).Status.Primary) },
		func() func() { kill(east, east.Nodes()...)(); return func() {} },
		func() func() { kill(west, west.Nodes()...)(); return func() {} },
		func() func() { return kill(west, sandbox.Controller) },
	}
	for i := range *faults {
		if i%len(kinds) == 0 {
			rng.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
		}
		time.Sleep(time.Duration(rng.IntN(700)) * time.Millisecond)
		east.Await("db", sandbox.Healthy)
		mend := kinds[i%len(kinds)]()
		writer.Progress()
		check()
		mend()
		for range 3 {
			time.Sleep(time.Duration(rng.IntN(300)) * time.Millisecond)
			check()
		}
	}
	writer.Stop()
	awaitLevel(west, "db", writer.Sequence)
	requireReadOnly(t, west, "db")

	// A drill, which does not stop the mirror.
	west.Create(sandbox.NewRestore("drill", size, 1, "", "db"))
	drilled := writer.Completed.Load()
	writer = east.StartWriter("db", writer.Sequence)

	// A planned switch under a writer that does not stop: every completed write arrives.
	mustOrder(t, west, "promote", "db")
	writer.Stop()
	if n := look(west, "db", writer.Sequence); n != writer.Completed.Load() {
		t.Fatalf("the new source is at request %d, and the old one completed %d", n, writer.Completed.Load())
	}
	if n := look(west, "drill", writer.Sequence); n < drilled || n > drilled+1 {
		t.Errorf("the drill is at request %d instead of %d", n, drilled)
	}
	east.Await("db", func(v *sandbox.Volume) bool { return v.Status.Mirror.Role == v1alpha1.MirrorFollower && mirrored(v) })
	requireReadOnly(t, east, "db")
	writer = west.StartWriter("db", writer.Sequence)
	writer.Stop()
	awaitLevel(east, "db", writer.Sequence)

	west.Must(west.Client().Delete(west.Ctx, west.Get("db")))
	east.Await("db", func(v *sandbox.Volume) bool { return !mirrored(v) })
	mustOrder(t, east, "promote", "db", "--force")
	awaitLevel(east, "db", writer.Sequence)
	east.StartWriter("db", writer.Sequence)
}

func TestADivergenceLosesNothingAndFailbackSendsTheDifference(t *testing.T) {
	s := rig.NewSites(t, rig.Config{Shape: sandbox.Shape{Nodes: 2, Capacity: "64Mi"}}, relay.Shape{})
	east, west := s.East, s.West
	_, model := east.Filled("db", size, 2)
	mustOrder(t, east, "start", "db", "--site", "west", "--replicas", "1")
	east.Eventually(func() error {
		out, err := order(t, east, "status")
		if err == nil && !regexp.MustCompile(`db +west +Source +WithinTarget +0s +0B`).MatchString(out) {
			err = errors.New(out)
		}
		return err
	})
	if far := west.Await("db", mirrored); far.Spec.Replicas != 1 {
		t.Errorf("the far copy has %d replicas", far.Spec.Replicas)
	}
	west.Verify("node-1", "db", model)
	if out, err := order(t, east, "yield", "db"); err == nil || !strings.Contains(out, "diverged") {
		t.Errorf("yielding with no divergence: %s", out)
	}

	west.Kill(sandbox.Controller)
	losing := model.Clone()
	east.Must(losing.Write(east.Open("node-1", "db"), 100, 50))
	east.Kill(east.Names()...)
	west.Start(sandbox.Controller)
	mustOrder(t, west, "promote", "db", "--force")
	west.Verify("node-1", "db", model)
	for range 2 {
		west.Must(model.Write(west.Open("node-1", "db"), 120, 100))
	}

	east.Must(east.Up(east.Ctx, sandbox.Shape{}))
	east.Await("db", because("Diverged"))
	west.Await("db", because("Diverged"))
	east.Verify("node-1", "db", losing)
	before := s.Sent(west)
	mustOrder(t, east, "yield", "db")
	east.Await("db", mirrored)
	east.Verify("node-2", "db", model)
	if sent, differing := s.Sent(west)-before, int64(120*workload.BlockSize); sent > 2*differing {
		t.Errorf("failback sent %d bytes for %d that differ", sent, differing)
	}
	var kept v1alpha1.VolumeCheckpointList
	east.Must(east.Client().List(east.Ctx, &kept, client.HasLabels{v1alpha1.DivergedLabel}))
	if len(kept.Items) != 1 {
		t.Fatalf("%d checkpoints keep the losing writes", len(kept.Items))
	}
	east.Create(sandbox.NewRestore("lost", size, 1, kept.Items[0].Name, ""))
	east.Verify("node-1", "lost", losing)
	east.Must(errors.Join(east.Client().Delete(east.Ctx, east.Get("lost")), east.Client().Delete(east.Ctx, &kept.Items[0])))

	mustOrder(t, east, "promote", "db")
	east.Patch("db", `{"spec":{"size":"16Mi"}}`)
	east.Await("db", func(v *sandbox.Volume) bool { return v.Status.Size == 16*mib })
	model.Grow(16 * mib)
	east.Eventually(func() error { return model.Write(east.Open("node-1", "db"), model.Blocks()-8, 8) })
	west.Eventually(func() error {
		disk := west.Open("node-1", "db")
		defer disk.Close()
		return model.Verify(disk)
	})
	refusals(t, s)
	mustOrder(t, east, "stop", "db")
	east.Await("db", func(v *sandbox.Volume) bool { return v.Status.Mirror == nil })
}

// refusals shares the sites of another test, as starting two more would cost more than it does.
func refusals(t *testing.T, s *rig.Sites) {
	east, west := s.East, s.West
	allow := func(spec string) {
		site := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: "east"}}
		west.Must(west.Client().Patch(west.Ctx, site, client.RawPatch(types.MergePatchType, []byte(`{"spec":`+spec+`}`))))
	}
	_, stranger := west.Filled("taken", mib, 1)
	east.Create(newMirrored("taken", mib, "west"))
	east.Await("taken", because("NameTaken"))
	west.Verify("node-1", "taken", stranger)

	east.Create(newMirrored("nowhere", mib, "north"))
	east.Await("nowhere", because("SiteNotFound"))

	// The far pool is far smaller than this volume, and too small for its data once a neighbour is there.
	allow(`{"quota":"1Gi"}`)
	vast := newMirrored("vast", 1<<40, "west")
	vast.Spec.Mirror.BandwidthLimit = new(resource.MustParse("20Mi"))
	east.Create(vast)
	east.Await("vast", because("QuotaExceeded"))
	if _, err := west.Volume(west.Ctx, "vast"); err == nil {
		t.Error("a volume beyond the quota was created")
	}
	allow(`{"quota":null}`)
	east.Await("vast", mirrored)
	neighbour, _ := west.Filled("neighbour", 32*mib, 2)
	model := workload.NewModel(24 * mib)
	disk := east.Open("node-1", "vast")
	for first := 0; first < model.Blocks(); first += 256 {
		east.Eventually(func() error { return model.Write(disk, first, 256) }) // room may still be on its way back
	}
	east.Await("vast", because("FarSiteFull"))
	west.Must(west.Client().Delete(west.Ctx, neighbour))
	west.Eventually(func() error {
		disk := west.Open("node-1", "vast")
		defer disk.Close()
		return model.Verify(disk)
	})

	allow(`{"namespaces":["other"]}`)
	east.Await("vast", because("NamespaceNotAllowed"))
}
