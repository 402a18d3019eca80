package test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/promote"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	pairLease     = time.Second
	pairDiskBytes = 4 << 20
)

var pairDisks = []string{"root", "data"}

// machine is one VM of a pair, with what it has seen on each disk.
type machine struct {
	*sandbox.VM
	c      *rig.Cluster
	disks  []*nbdclient.Client
	models []*workload.Model
}

func openMachine(c *rig.Cluster, node string, o api.Opening) *machine {
	m := &machine{VM: c.NewVM(node, pairDisks...), c: c}
	c.Must(m.Open(c.Ctx, o))
	m.connect()
	return m
}

func (m *machine) connect() {
	m.disks = make([]*nbdclient.Client, len(pairDisks))
	for i, name := range pairDisks {
		m.c.Eventually(func() (err error) {
			m.disks[i], err = m.Dial(m.c.Ctx, name)
			return err
		})
	}
}

// bootPrimary makes the volumes, and a VM on node-1 that has filled them.
func bootPrimary(c *rig.Cluster) *machine {
	for _, name := range pairDisks {
		c.Create(sandbox.NewActiveActive(name, pairDiskBytes))
	}
	m := openMachine(c, "node-1", api.Opening{})
	for _, disk := range m.disks {
		m.models = append(m.models, workload.NewModel(pairDiskBytes))
		c.Must(m.models[len(m.models)-1].Fill(disk))
	}
	return m
}

func (m *machine) pairWith(node string) (*machine, *sandbox.VMPair) {
	secondary := openMachine(m.c, node, api.Opening{Secondary: true})
	pair, err := sandbox.StartPair(m.c.Ctx, m.VM, secondary.VM, pairLease)
	m.c.Must(err)
	secondary.models = m.snapshot()
	return secondary, pair
}

func (m *machine) snapshot() (models []*workload.Model) {
	for _, model := range m.models {
		models = append(models, model.Clone())
	}
	return models
}

func (m *machine) write(first, count int) {
	for i, model := range m.models {
		m.c.Must(model.Write(m.disks[i], first, count))
		m.c.Must(m.disks[i].Flush())
	}
}

func (m *machine) verify() {
	for i, model := range m.models {
		m.c.Must(model.Verify(m.disks[i]))
	}
}

func (m *machine) await(phase api.Phase) {
	_, err := m.Await(m.c.Ctx, phase)
	m.c.Must(err)
}

func (m *machine) goOnAlone() (err error) {
	m.c.Eventually(func() error {
		if err = m.Failover(m.c.Ctx); call.Reason(err) == api.NotReady {
			return err
		}
		return nil
	})
	return err
}

func (m *machine) awaitMerged(blocks float64) {
	m.c.Eventually(func() error {
		merged, err := m.Metric(m.c.Ctx, "godwit_lockstep_merged_blocks_total")
		if err == nil && merged != blocks {
			err = fmt.Errorf("%v blocks were merged early, and %v are alike", merged, blocks)
		}
		return err
	})
}

func requireRefusal(t *testing.T, what string, err error, reason string) {
	t.Helper()
	if call.Reason(err) != reason {
		t.Fatalf("%s: got %v, want a refusal as %s", what, err, reason)
	}
}

func TestSecondaryVMTakesOverAndIsPairedAgain(t *testing.T) {
	c := rig.Shared(t)
	primary := bootPrimary(c)
	requireRefusal(t, "a second primary", c.NewVM("node-3", "data").Open(c.Ctx, api.Opening{}), api.InUse)
	secondary, pair := primary.pairWith("node-2")
	secondary.verify()
	for _, name := range pairDisks {
		c.Await(name, func(v *sandbox.Volume) bool {
			return len(v.Status.InSync) == 1 && v.Status.Primary == "node-1" && slices.ContainsFunc(v.Status.Replicas,
				func(r v1alpha1.Replica) bool { return r.Node == "node-2" && r.State == v1alpha1.ReplicaSecondary })
		})
	}
	if _, err := c.Open("node-3", "root").WriteAt(make([]byte, 4096), 0); !errors.Is(err, syscall.EPERM) {
		t.Errorf("a write by another client of a paired volume: %v", err)
	}
	if err := c.PatchVolume(c.Ctx, "root", `{"spec":{"mode":"PrimaryBackup"}}`); err == nil || !strings.Contains(err.Error(), "while a VM has") {
		t.Errorf("a change of mode under a pair: %v", err)
	}

	// Each sees its own writes, until a checkpoint gives both the primary's.
	primary.write(0, 30)
	secondary.write(20, 30)
	secondary.awaitMerged(20)
	primary.verify()
	secondary.verify()
	c.Must(pair.Checkpoint(c.Ctx))
	c.Must(pair.Commit(c.Ctx))
	secondary.models = primary.snapshot()
	secondary.verify()

	// The primary is cut off in a checkpoint, with a write that it would replay.
	secondary.write(100, 20)
	primary.write(110, 20)
	c.Must(primary.models[0].Write(primary.disks[0], 200, 1))
	c.Must(pair.Prepare(c.Ctx))
	renewed := time.Now()
	primary.await(api.Paired)
	c.Must(c.Signal("node-1", syscall.SIGSTOP))
	c.Must(secondary.Failover(c.Ctx))
	if early := pairLease - time.Since(renewed); early > 0 {
		t.Errorf("the secondary took over %v before the primary's lease had run out", early)
	}
	secondary.verify()
	secondary.write(300, 10)
	c.Must(c.Signal("node-1", syscall.SIGCONT))
	requireRefusal(t, "failover of the old primary", primary.goOnAlone(), api.Lost)
	primary.await(api.Ended)
	if _, err := primary.disks[0].WriteAt(make([]byte, 4096), 0); err == nil {
		t.Error("the old primary VM wrote")
	}

	// The volumes regain their copies, and the old primary's node serves the survivor's data.
	for _, name := range pairDisks {
		c.Await(name, sandbox.Healthy)
	}
	survivor := secondary
	survivor.verify()
	secondary, pair = survivor.pairWith("node-1")
	secondary.verify()
	survivor.write(5, 5)
	c.Must(pair.Checkpoint(c.Ctx))
	secondary.models = survivor.snapshot()
	secondary.verify()

	c.Must(c.Client().Delete(c.Ctx, c.Get("data")))
	c.Await("data", sandbox.Is(v1alpha1.ConditionDeletionBlocked))
	survivor.verify()
	c.Must(api.Tell(c.Ctx, survivor.Agent, api.Close, survivor.VM.VM))
	secondary.await(api.Ended)
	c.Await("root", func(v *sandbox.Volume) bool { return v.Status.Pair == nil && sandbox.Healthy(v) })
	c.Verify("node-3", "root", survivor.models[0])
}

func TestPrimaryVMOutlivesEitherAgent(t *testing.T) {
	c := rig.Shared(t)
	primary := bootPrimary(c)
	secondary, pair := primary.pairWith("node-2")
	primary.write(0, 10)
	secondary.write(50, 10)

	c.Kill("node-1")
	c.Consistently(func() error {
		if v := c.Get("root"); v.Status.Primary != "node-1" {
			return fmt.Errorf("%s was promoted", v.Status.Primary)
		}
		return nil
	})
	c.Start("node-1")
	primary.connect()
	primary.verify()
	secondary.verify()
	primary.await(api.Split)
	requireRefusal(t, "a checkpoint after the restart", pair.Checkpoint(c.Ctx), api.Broken)
	c.Must(primary.goOnAlone())
	requireRefusal(t, "failover of the secondary too", secondary.Failover(c.Ctx), api.Lost)

	// The next secondary is on a node that has to get copies first.
	secondary, _ = primary.pairWith("node-3")
	secondary.write(60, 10)
	c.Kill("node-3")
	primary.write(20, 10)
	primary.await(api.Split)
	c.Start("node-3")
	requireRefusal(t, "failover without the buffers", secondary.Failover(c.Ctx), api.Lost)
	if _, err := secondary.Dial(c.Ctx, "root"); err == nil {
		t.Error("a secondary VM that has lost its buffers got its disk back")
	}
	c.Must(primary.goOnAlone())
	primary.verify()
	for _, name := range pairDisks {
		c.Await(name, sandbox.Healthy)
	}
	c.Kill("node-1")
	for i, name := range pairDisks {
		c.Verify("node-3", name, primary.models[i])
	}
}

func TestSecondaryCopyRecoversToTheLastCommit(t *testing.T) {
	c := rig.Shared(t)
	primary := bootPrimary(c)
	secondary, pair := primary.pairWith("node-2")
	primary.write(0, 10)
	c.Must(pair.Checkpoint(c.Ctx))
	committed := primary.snapshot()
	secondary.models = primary.snapshot()
	primary.write(5, 10)
	secondary.write(5, 10)
	secondary.awaitMerged(20)

	c.Kill("node-1", "node-2")
	c.Start("node-2")
	for i, name := range pairDisks {
		order := promote.Order{Volume: client.ObjectKeyFromObject(c.Get(name)), Node: "node-2", AcceptDataLoss: true}
		c.Eventually(func() error {
			_, err := promote.Give(c.Ctx, c.Client(), order)
			return err
		})
		c.Verify("node-2", name, committed[i])
	}
	c.Must(c.NewVM("node-2", pairDisks...).Open(c.Ctx, api.Opening{Force: true}))
}

func TestFullBuffersOutliveThePrimarysDisk(t *testing.T) {
	const limit = 2 << 20
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Nodes: 2}, Flags: map[string][]string{"node-2": {"--lockstep-node-buffer", fmt.Sprint(limit)}}})
	primary := bootPrimary(c)
	secondary, pair := primary.pairWith("node-2")
	overflow := func() {
		primary.write(0, 500)
		secondary.write(500, 500)
		buffered, err := secondary.Metric(c.Ctx, "godwit_lockstep_buffer_bytes")
		c.Must(err)
		status, err := primary.Await(c.Ctx, api.Paired)
		c.Must(err)
		if buffered < limit/2 || buffered > limit || !status.CheckpointWanted {
			t.Fatalf("%v bytes are buffered under a limit of %d, and the primary hears %+v", buffered, limit, status)
		}
		secondary.verify()
	}
	overflow()
	c.Must(pair.Checkpoint(c.Ctx))
	secondary.models = primary.snapshot()
	secondary.verify()
	overflow()

	// A primary that has lost a disk must leave the VM to the secondary.
	c.Kill("node-1")
	c.Must(os.RemoveAll(c.CopyDir(c.Get("data"), "node-1")))
	c.Start("node-1")
	primary.await(api.Split)
	requireRefusal(t, "failover without a disk", primary.Failover(c.Ctx), api.NotReady)
	c.Must(secondary.Failover(c.Ctx))
	secondary.verify()
	for _, name := range []string{"godwit_lockstep_checkpoint_seconds_count", "godwit_lockstep_failover_seconds_count"} {
		if count, err := secondary.Metric(c.Ctx, name); count != 1 {
			t.Errorf("%s is %v: %v", name, count, err)
		}
	}
}
