package engine

import (
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

func (n *node) statsOf(id VolumeID) VolumeStats {
	for _, v := range n.Stats() {
		if v.ID == id {
			return v
		}
	}
	return VolumeStats{}
}

func TestStatsOfAStuckVolumeShowItsRequestInFlight(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	a := c.nodes["a"]
	d := a.Measure(first, c.open("a", first))
	must(t, write(d, 0, make([]byte, 8192)))

	stuck, done := make(chan struct{}), make(chan error, 1)
	a.runnerOf(first).do(func() { <-stuck })
	d.Submit(&blockio.Request{Op: blockio.Flush, Done: func(_ *blockio.Request, err error) { done <- err }})
	got := a.statsOf(first)
	close(stuck)
	must(t, <-done)
	if got.Copy == nil || got.Traffic.InFlight != 1 || got.Traffic.Ops[blockio.Write].Bytes != 8192 {
		t.Errorf("got %+v and %+v", got.Copy, got.Traffic)
	}
	if other := c.nodes["b"].statsOf(first); other.Copy == nil || other.Traffic != nil {
		t.Errorf("a node with a copy and no client has %+v", other)
	}
	if a.Forget(first); len(a.Stats()) > 0 {
		t.Errorf("a volume that is gone has %+v", a.Stats())
	}
}

func TestAPlannedHandOverIsNoFailover(t *testing.T) {
	c := newCluster(t)
	c.create(first)
	d := c.open("c", first)
	must(t, write(d, 0, make([]byte, 4096)))
	leaving, heir := c.nodes["a"], c.nodes["b"]
	if _, err := heir.Reign(first); err == nil {
		leaving, heir = heir, leaving
	}
	leaving.stop()
	must(t, write(d, 0, make([]byte, 4096)))
	var got *CopyStats
	c.await("the promotion to be counted", func() bool {
		got = heir.statsOf(first).Copy
		return got.HandOvers+got.Failovers > 0
	})
	if got.HandOvers != 1 || got.Failovers != 0 {
		t.Errorf("got %+v", got.Counts)
	}
}
