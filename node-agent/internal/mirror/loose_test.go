package mirror

import (
	"bytes"
	"context"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/nbd"
)

// export is an NBD target that remembers what it was sent.
type export struct {
	mu   sync.Mutex
	data []byte
	// groups has the first byte of each write, split at the flushes.
	groups [][]byte
}

func (c *cluster) mirrorToExport() *export {
	x := &export{data: bytes.Repeat([]byte{0xff}, farcopytest.VolumeBytes), groups: [][]byte{nil}}
	address, _ := farcopytest.Background(c.T, func(ctx context.Context, l net.Listener) error { return nbd.Serve(ctx, l, x, c.Log) })
	c.mirrorAt(site.Config{NBD: &site.NBDTarget{Address: address, Export: "x"}})
	return x
}

func (x *export) Open(context.Context, string) (blockio.Device, error) { return x, nil }
func (x *export) Names() []string                                      { return nil }
func (x *export) Size() int64                                          { return farcopytest.VolumeBytes }
func (x *export) Close()                                               {}

func (x *export) Submit(r *blockio.Request) {
	x.mu.Lock()
	switch last := &x.groups[len(x.groups)-1]; r.Op {
	case blockio.Write:
		copy(x.data[r.Offset:], r.Data.B)
		*last = append(*last, r.Data.B[0])
		r.Data.Release()
	case blockio.Zero:
		clear(x.data[r.Offset:][:r.Length])
	default:
		x.groups = append(x.groups, nil)
	}
	x.mu.Unlock()
	r.Done(r, nil)
}

// take returns the writes since the last call.
func (x *export) take() (groups [][]byte) {
	x.mu.Lock()
	defer x.mu.Unlock()
	groups, x.groups = x.groups, [][]byte{nil}
	return slices.DeleteFunc(groups, func(group []byte) bool { return len(group) == 0 })
}

func (x *export) requireEqual(source *cluster) {
	source.T.Helper()
	source.awaitLevel()
	want := source.Contents()
	x.mu.Lock()
	defer x.mu.Unlock()
	if !bytes.Equal(x.data, want) {
		source.T.Fatal("the target differs from its source")
	}
}

func TestATargetGetsAFlushWhereverTheGuestHadOne(t *testing.T) {
	t.Parallel()
	source := newCluster(t, false, "a")
	source.Write(farcopytest.VolumeBytes-512, farcopytest.Noise(1, 512))
	x := source.mirrorToExport()
	x.requireEqual(source)
	x.take()

	// The writes between two flushes carry one number, and later ones overwrite earlier ones.
	const flushes, writes = 20, 3
	var requests []*blockio.Request
	for n := range int64(flushes) {
		for i := range int64(writes) {
			requests = append(requests, farcopytest.Writing((n*5+i*7)%16*blockSize, bytes.Repeat([]byte{byte(n)}, blockSize)))
		}
		requests = append(requests, farcopytest.Flushing())
	}
	farcopytest.Must(t, source.Do(requests...))
	x.requireEqual(source)
	groups := x.take()
	for _, group := range groups {
		if slices.Min(group) != slices.Max(group) {
			t.Fatalf("no flush parts the writes %v", group)
		}
	}
	if all := slices.Concat(groups...); len(all) != flushes*writes || !slices.IsSorted(all) {
		t.Fatalf("the target got %v", groups)
	}
}

func TestAPrimaryThatMayBeDeposedLeavesTheTargetAlone(t *testing.T) {
	t.Parallel()
	source := newCluster(t, false, "a", "b")
	source.Write(0, farcopytest.Noise(1, 512))
	source.cutOff()
	x := source.mirrorToExport()
	time.Sleep(time.Second)
	if groups := x.take(); len(groups) > 0 {
		t.Fatalf("it wrote %v", groups)
	}
	source.APIDown.Store(false)
	x.requireEqual(source)
}
