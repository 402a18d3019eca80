// Package checkpoint takes, stores and restores checkpoints with real processes.
package checkpoint

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	mib  = 1 << 20
	size = 8 * mib
)

func await(c *rig.Cluster, name, condition string, reason ...string) *sandbox.Checkpoint {
	checkpoint, err := c.AwaitCheckpoint(c.Ctx, name, condition, reason...)
	c.Must(err)
	return checkpoint
}

func take(c *rig.Cluster, checkpoint *sandbox.Checkpoint, condition string) *sandbox.Checkpoint {
	c.Must(c.Client().Create(c.Ctx, checkpoint))
	return await(c, checkpoint.Name, condition)
}

func awaitGone(c *rig.Cluster, object client.Object) {
	c.Eventually(func() error {
		if err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(object), object); !apierrors.IsNotFound(err) {
			return errors.Join(fmt.Errorf("%s is still there", object.GetName()), err)
		}
		return nil
	})
}

func remove(c *rig.Cluster, object client.Object) {
	c.Must(c.Client().Delete(c.Ctx, object))
	awaitGone(c, object)
}

func released(v *sandbox.Volume) bool { return v.Status.Source != nil && v.Status.Source.Released }

// window is the requests of a sequence between which an instant lay.
type window struct{ from, to uint64 }

func (w window) require(t *testing.T, what string, n uint64) {
	t.Helper()
	if n < w.from || n > w.to {
		t.Fatalf("%s is at request %d, and was taken between %d and %d", what, n, w.from, w.to)
	}
}

func TestCheckpointsRestoreToTheirInstant(t *testing.T) {
	c := rig.New(t, rig.Config{Patience: 8 * time.Minute, Flags: map[string][]string{sandbox.Controller: {"--replace-after", "1h"}}})
	cutAGroup(t, c)
	restoreFromUnderWrites(t, c)
	scrubWithoutANode(c, "node-3")
}

// scrubWithoutANode asks for one scrub, and sees it repeated when the node is back.
func scrubWithoutANode(c *rig.Cluster, dead string) {
	named := metav1.ObjectMeta{Name: v1alpha1.DefaultRepository}
	request := fmt.Appendf(nil, `{"metadata":{"annotations":{%q:"now"}}}`, v1alpha1.ScrubAnnotation)
	c.Must(c.Client().Patch(c.Ctx, &v1alpha1.CheckpointRepository{ObjectMeta: named}, client.RawPatch("application/merge-patch+json", request)))
	awaitScrub := func(partial bool) {
		c.Eventually(func() error {
			var repo v1alpha1.CheckpointRepository
			err := c.Client().Get(c.Ctx, client.ObjectKey{Name: named.Name}, &repo)
			if last := repo.Status.LastScrub; err == nil && (last == nil || last.Request != "now" || last.Partial != partial || last.DamagedCheckpoints > 0) {
				return fmt.Errorf("the last scrub is %+v", last)
			}
			return err
		})
	}
	awaitScrub(true)
	c.Start(dead)
	awaitScrub(false)
}

// restoreFromUnderWrites leaves a node dead.
func restoreFromUnderWrites(t *testing.T, c *rig.Cluster) {
	c.Create(sandbox.NewVolume("db", size, 2))
	writer := c.StartWriter("db", workload.NewSequence(size))
	windows := map[string]window{}
	for _, name := range []string{"a", "b", "c", "d"} {
		writer.Progress()
		from := writer.Completed.Load()
		take(c, sandbox.NewCheckpoint(name, "db"), v1alpha1.ConditionTaken)
		windows[name] = window{from, writer.Issued.Load()}
	}
	from := writer.Completed.Load()
	c.Create(sandbox.NewRestore("clone", 2*size, 2, "", "db"))
	window{from, writer.Issued.Load()}.require(t, "the clone", c.Identify("node-1", "clone", writer.Sequence))
	if last := await(c, "d", v1alpha1.ConditionReady); last.Status.Volumes[0].Base == nil {
		t.Error("the last checkpoint does not build on an earlier one")
	}
	writer.Stop()

	take(c, sandbox.NewCheckpoint("rested", "db"), v1alpha1.ConditionReady)
	if same := take(c, sandbox.NewCheckpoint("same", "db"), v1alpha1.ConditionReady); same.Status.Volumes[0].AddedBytes != 0 {
		t.Errorf("an unchanged volume added %d bytes of chunks", same.Status.Volumes[0].AddedBytes)
	}
	c.Await("clone", released)
	c.Await("db", func(v *sandbox.Volume) bool { return len(v.Status.Pins) == 0 })

	small := sandbox.NewRestore("small", size/2, 1, "b", "")
	c.Must(c.Client().Create(c.Ctx, small))
	refused := c.Await("small", sandbox.Is(v1alpha1.ConditionReady, "TooSmall"))
	if message := meta.FindStatusCondition(refused.Status.Conditions, v1alpha1.ConditionReady).Message; !strings.Contains(message, "8Mi") || refused.Status.VolumeID != "" {
		t.Errorf("the refusal is %q, and the volume's ID %q", message, refused.Status.VolumeID)
	}

	remove(c, sandbox.NewCheckpoint("a"))
	remove(c, sandbox.NewCheckpoint("c"))
	c.Kill("node-3")
	c.Eventually(func() error {
		var node v1alpha1.StorageNode
		if err := c.Client().Get(c.Ctx, client.ObjectKey{Name: "node-3"}, &node); err != nil || sandbox.Holds(node.Status.Conditions, v1alpha1.ConditionReady) {
			return errors.Join(errors.New("the node still counts as ready"), err)
		}
		return nil
	})
	for _, name := range []string{"b", "d"} {
		c.Create(sandbox.NewRestore(name, size, 2, name, ""))
		n := c.Identify("node-1", name, writer.Sequence)
		windows[name].require(t, name, n)
		c.Await(name, released)
		if filled := c.Identify("node-2", name, writer.Sequence); filled != n {
			t.Errorf("%s was at request %d, and is at %d once filled", name, n, filled)
		}
	}

	c.Must(c.Client().Create(c.Ctx, &v1alpha1.VolumeRestore{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: "undo"},
		Spec:       v1alpha1.VolumeRestoreSpec{Checkpoint: "b", InPlace: true},
	}))
	c.Await("db", func(v *sandbox.Volume) bool { return v.Status.Source != nil && v.Status.Source.Applied })
	windows["b"].require(t, "the volume that was rolled back", c.Identify("node-1", "db", writer.Sequence))
	c.Await("db", released)
	// A rollback is logged as changes, so a checkpoint that builds on a later state is right too.
	take(c, sandbox.NewCheckpoint("undone", "db"), v1alpha1.ConditionReady)
	c.Create(sandbox.NewRestore("undone", size, 1, "undone", ""))
	windows["b"].require(t, "its checkpoint", c.Identify("node-1", "undone", writer.Sequence))
}

func cutAGroup(t *testing.T, c *rig.Cluster) {
	first := c.Create(sandbox.NewVolume("first", mib, 2))
	second := c.Create(sandbox.NewVolume("second", mib, 2))
	if first.Status.Primary == second.Status.Primary {
		elsewhere := sandbox.Backups(second)[0]
		c.Must(c.Client().Status().Patch(c.Ctx, second, client.RawPatch("application/merge-patch+json", fmt.Appendf(nil, `{"status":{"preferredPrimary":%q}}`, elsewhere))))
		second = c.Await("second", func(v *sandbox.Volume) bool { return v.Status.Primary == elsewhere })
	}
	disks := []workload.Disk{c.Open(first.Status.Primary, "first"), c.Open(second.Status.Primary, "second")}
	var stop atomic.Bool
	failed := make(chan error, 1)
	go func() {
		var err error
		for n, sector := uint64(1), make([]byte, 512); err == nil && !stop.Load(); n++ {
			binary.LittleEndian.PutUint64(sector, n)
			if _, err = disks[0].WriteAt(sector, 0); err == nil {
				_, err = disks[1].WriteAt(sector, 0)
			}
		}
		failed <- err
	}()
	const cuts = 6
	for i := range cuts {
		take(c, sandbox.NewCheckpoint(fmt.Sprint("cut-", i), "second", "first"), v1alpha1.ConditionTaken)
	}
	stop.Store(true)
	c.Must(<-failed)

	var last uint64
	for i := range cuts {
		for _, volume := range []string{"first", "second"} {
			c.Must(c.Client().Create(c.Ctx, sandbox.NewRestore(fmt.Sprint(volume, "-", i), mib, 1, fmt.Sprint("cut-", i), volume)))
		}
	}
	for i := range cuts {
		counter := func(volume string) uint64 {
			name, sector := fmt.Sprint(volume, "-", i), make([]byte, 512)
			disk := c.Open(c.Await(name, sandbox.Healthy).Status.Primary, name)
			defer disk.Close()
			_, err := disk.ReadAt(sector, 0)
			c.Must(err)
			return binary.LittleEndian.Uint64(sector)
		}
		a, b := counter("first"), counter("second")
		if a != b && a != b+1 || a < last {
			t.Errorf("cut %d has the counters %d and %d, after %d", i, a, b, last)
		}
		last = a
	}
	if last == 0 {
		t.Error("nothing was written while the volumes were cut")
	}
}
