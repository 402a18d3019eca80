package engine

import (
	"errors"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/throttle"
)

func (c *cluster) limit(id VolumeID, rates throttle.Rates) {
	c.mu.Lock()
	defer c.mu.Unlock()
	a := c.volumes[id]
	a.Rates = rates
	c.publishLocked(a)
}

// stuck limits the first volume, writes sample to it through a node, and then starts
// a write of zeros over that, whose turn is hours away.
func (c *cluster) stuck(node string) (blockio.Device, <-chan error) {
	c.create(first)
	c.limit(first, throttle.Rates{Bytes: 1})
	d, outcome := c.open(node, first), make(chan error, 1)
	must(c.t, write(d, 0, sample))
	r := &blockio.Request{Op: blockio.Write, Length: 512, Data: buffer.Get(512), Done: func(_ *blockio.Request, err error) { outcome <- err }}
	clear(r.Data.B)
	d.Submit(r)
	if held, _ := c.nodes[node].Throttled(first); held != 1 {
		c.t.Fatalf("%d requests were held, want 1", held)
	}
	return d, outcome
}

func TestALimitHoldsOnlyItsNodesClients(t *testing.T) {
	c := newCluster(t)
	d, outcome := c.stuck("a")
	must(t, do(d, &blockio.Request{Op: blockio.Flush}))
	requireData(t, c.open("b", first), 0, sample)

	c.mu.Lock()
	a := c.volumes[first]
	a.Config.Copies, a.Config.Placements = 3, append(a.Config.Placements, a.Config.Placements[0])
	a.Config.Placements[2].Node = "c"
	c.publishLocked(a)
	c.mu.Unlock()
	c.await("a third copy to catch up", func() bool { return len(c.volumes[first].Config.Membership.InSync) == 3 })
	if len(outcome) > 0 {
		t.Fatalf("the write did not wait: %v", <-outcome)
	}

	c.limit(first, throttle.Rates{})
	must(t, <-outcome)
	requireData(t, d, 0, make([]byte, 512))
}

func TestAWaitingWriteEndsWithItsClient(t *testing.T) {
	c := newCluster(t)
	d, outcome := c.stuck("c")
	d.Close()
	if err := <-outcome; !errors.Is(err, blockio.ErrShutdown) {
		t.Fatalf("got %v", err)
	}
	c.limit(first, throttle.Rates{})
	requireData(t, c.open("c", first), 0, sample)
}

func TestAWaitingWriteEndsWithItsVolume(t *testing.T) {
	c := newCluster(t)
	_, outcome := c.stuck("c")
	c.nodes["c"].Forget(first)
	if err := <-outcome; !errors.Is(err, blockio.ErrShutdown) {
		t.Fatalf("got %v", err)
	}
	requireData(t, c.open("a", first), 0, sample)
}

func TestAStoppingEngineServesWhatWaits(t *testing.T) {
	c := newCluster(t)
	_, outcome := c.stuck("c")
	c.nodes["c"].stop()
	must(t, <-outcome)
	requireData(t, c.open("a", first), 0, make([]byte, 512))
}
