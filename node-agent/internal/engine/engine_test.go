package engine

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	first  VolumeID = "11111111-1111-4111-8111-111111111111"
	second VolumeID = "22222222-2222-4222-8222-222222222222"
)

// cluster is three real engines on loopback, around a status kept in memory.
type cluster struct {
	t     testing.TB
	nodes map[string]*node

	mu      sync.Mutex
	volumes map[VolumeID]Assignment
	faults  map[VolumeID]string
}

type node struct {
	*Engine
	stop func()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newCluster(t testing.TB) *cluster {
	c := &cluster{t: t, nodes: map[string]*node{}, volumes: map[VolumeID]Assignment{}, faults: map[VolumeID]string{}}
	authority, addresses := linktest.NewAuthority(), map[string]string{}
	for _, name := range []string{"a", "b", "c"} {
		e, err := New(Options{
			Node: name, DataDir: t.TempDir(), Capacity: 128 << 20,
			Credentials: authority.Credentials(name), Cluster: c, Log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
		})
		must(t, err)
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		ctx, cancel := context.WithCancel(context.Background())
		done := make(chan error)
		go func() { done <- e.Run(ctx, l) }()
		c.nodes[name], addresses[name] = &node{e, sync.OnceFunc(func() {
			cancel()
			must(t, <-done)
		})}, l.Addr().String()
		t.Cleanup(c.nodes[name].stop)
	}
	for _, n := range c.nodes {
		n.SetAddresses(addresses)
	}
	return c
}

func (c *cluster) publishLocked(a Assignment) {
	c.volumes[a.ID] = a
	for _, n := range c.nodes {
		n.Assign(a)
	}
}

func (c *cluster) Swap(_ context.Context, id VolumeID, next replication.Membership) (replication.Membership, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if a := c.volumes[id]; a.Config.Membership.Revision+1 == next.Revision {
		a.Config.Membership = next
		c.publishLocked(a)
	}
	return c.volumes[id].Config.Membership, nil
}

func (c *cluster) Report(id VolumeID, r Report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.faults[id] += r.Fault
}

func (c *cluster) await(what string, done func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		c.mu.Lock()
		ok := done()
		c.mu.Unlock()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			c.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// create makes a volume with copies on a and b.
func (c *cluster) create(id VolumeID) {
	c.mu.Lock()
	c.publishLocked(Assignment{ID: id, Export: "ns/" + string(id), Config: replication.Config{
		Size: 256 << 20, Copies: 2, MinCopies: 1, Placements: []replication.Placement{{Node: "a"}, {Node: "b"}},
	}})
	c.mu.Unlock()
	c.await("two copies", func() bool { return len(c.volumes[id].Config.Membership.InSync) == 2 })
}

func (c *cluster) open(node string, id VolumeID) blockio.Device {
	d, err := c.nodes[node].Open(c.t.Context(), "ns/"+string(id))
	must(c.t, err)
	c.t.Cleanup(d.Close)
	return d
}

func do(d blockio.Device, r *blockio.Request) error {
	done := make(chan error, 1)
	r.Done = func(_ *blockio.Request, err error) { done <- err }
	d.Submit(r)
	return <-done
}

func write(d blockio.Device, offset int64, data []byte) error {
	r := &blockio.Request{Op: blockio.Write, Offset: offset, Length: int64(len(data)), Data: buffer.Get(len(data))}
	copy(r.Data.B, data)
	return do(d, r)
}

func requireData(t *testing.T, d blockio.Device, offset int64, want []byte) {
	t.Helper()
	r := &blockio.Request{Op: blockio.Read, Offset: offset, Length: int64(len(want))}
	if must(t, do(d, r)); !bytes.Equal(r.Data.B, want) {
		t.Fatalf("wrong data at %d", offset)
	}
}

var sample = bytes.Repeat([]byte("godwit.."), 1024)

func TestLargestRequestCrossesNodes(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	data := bytes.Repeat(sample, blockio.MaxTransfer/len(sample))
	must(t, write(c.open("c", first), 512, data))
	requireData(t, c.open("b", first), 512, data)
}

func TestStoppingEngineHandsOver(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	d := c.open("c", first)
	must(t, write(d, 0, sample))
	c.nodes["a"].stop()
	must(t, write(d, 8192, sample))
	requireData(t, d, 0, bytes.Repeat(sample, 2))
	if _, err := c.nodes["a"].Open(t.Context(), "ns/"+string(first)); !errors.Is(err, blockio.ErrShutdown) {
		t.Fatalf("a stopped engine answered %v", err)
	}
}

func TestPanicCostsOneCopyOfOneVolume(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	c.create(second)
	hit, neighbour := c.open("a", first), c.open("a", second)
	must(t, write(hit, 0, sample))
	hit.(*device).runner.do(func() { panic("planted") })
	requireData(t, hit, 0, sample)
	must(t, write(neighbour, 0, sample))
	c.await("the other copy to take over, alone", func() bool {
		return c.volumes[first].Config.Membership.Primary == "b" && strings.Contains(c.faults[first], "planted") &&
			c.volumes[second].Config.Membership.Epoch == 1 && c.faults[second] == ""
	})
}

func TestForgetKeepsDataAndFreeDeletesIt(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	a, d := c.nodes["a"], c.open("a", first)
	must(t, write(d, 0, sample))
	a.Forget(first)
	if err := write(d, 0, make([]byte, 512)); !errors.Is(err, blockio.ErrShutdown) {
		t.Fatalf("a forgotten volume answered %v", err)
	}
	folder := filepath.Join(a.data.home.Dir, string(first))
	_, err := os.Stat(folder)
	must(t, err)
	requireData(t, c.open("c", first), 0, sample)

	must(t, a.Free(first))
	must(t, a.Free(first))
	if _, err := os.Stat(folder); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the folder of a freed copy: %v", err)
	}
}

func TestForgottenVolumeLeavesNoLedger(t *testing.T) {
	c := newCluster(t)
	n := c.nodes["c"]
	ledgers := func(want int) func() bool {
		return func() bool {
			files, err := os.ReadDir(n.data.ledgers)
			return err == nil && len(files) == want
		}
	}
	for id, inUse := range map[VolumeID]bool{first: true, second: false} {
		c.create(id)
		d := c.open("c", id)
		c.await("a ledger", ledgers(1))
		if inUse {
			n.Forget(id)
		}
		d.Close()
		if !inUse {
			c.await("the runner to retire", func() bool {
				n.mu.RLock()
				defer n.mu.RUnlock()
				return len(n.runners) == 0
			})
			n.Forget(id)
		}
		c.await("the ledger to go", ledgers(0))
	}
}

func TestIDsThatAreNotUUIDsReachNoPath(t *testing.T) {
	a := newCluster(t).nodes["a"]
	if err := a.Free("../volumes"); err == nil || !strings.Contains(err.Error(), "not a UUID") {
		t.Fatalf("got %v", err)
	}
}

func TestDataFolderHasOneAgent(t *testing.T) {
	a := newCluster(t).nodes["a"]
	if _, err := New(a.options); err == nil || !strings.Contains(err.Error(), "another agent") {
		t.Fatalf("got %v", err)
	}
}

func TestIdleVolumeMakesRoomForItsNeighbour(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	c.create(second)
	idle, busy, mebibyte := c.open("a", first), c.open("a", second), bytes.Repeat(sample, 128)
	for i := range int64(43) {
		must(t, write(idle, i%40<<20, mebibyte))
	}
	time.Sleep(3 * time.Second) // until it has tidied all that it would for its own sake
	var err error
	for i := int64(0); err == nil; i++ {
		err = write(busy, i<<20, mebibyte)
	}
	if !errors.Is(err, blockio.ErrNoSpace) {
		t.Fatalf("filling the pool ended with %v", err)
	}
}
