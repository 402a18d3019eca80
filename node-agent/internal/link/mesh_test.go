package link

import (
	"bytes"
	"crypto/rand"
	"net"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

func TestFramesArriveWholeAndInOrder(t *testing.T) {
	a, b := startNode(t, "a"), startNode(t, "b")
	b.want(a)
	ab, ba := next(t, a.ups), next(t, b.ups)
	equal(t, ab.Peer()+ba.Peer(), "ba")

	data := make([]byte, MaxFrame)
	_, _ = rand.Read(data)
	sizes := []int{0, 1, 4096, chunkSize, 3, MaxFrame, 0, chunkSize - frameHeaderSize, 1 << 20, 17}
	for _, size := range sizes {
		ab.Send(payload(data[MaxFrame-size:]))
	}
	for _, size := range sizes {
		equal(t, bytes.Equal(next(t, b.frames), data[MaxFrame-size:]), true)
	}

	now := time.Now()
	await(t, func() bool { return ab.Renewed().After(now) && ba.Renewed().After(now) })
}

func TestConcurrentSenders(t *testing.T) {
	a, b := startNode(t, "a"), startNode(t, "b")
	a.want(b)
	l := next(t, a.ups)
	var senders sync.WaitGroup
	defer senders.Wait()
	for sender := range byte(8) {
		senders.Go(func() {
			for i := range byte(200) {
				l.Send(payload(bytes.Repeat([]byte{sender, i}, 1000)))
			}
		})
	}
	var counts [8]byte
	for range 8 * 200 {
		got := next(t, b.frames)
		equal(t, bytes.Equal(got, bytes.Repeat([]byte{got[0], counts[got[0]]}, 1000)), true)
		counts[got[0]]++
	}
}

// linked waits until the two nodes hold the same working link.
func linked(t *testing.T, a, b *node) (ab, ba *Link) {
	t.Helper()
	await(t, func() bool {
		ab, ba = a.linkTo(b.options.Node), b.linkTo(a.options.Node)
		return ab != nil && ba != nil && !ab.closed() && !ba.closed() && !ab.Renewed().IsZero() && !ba.Renewed().IsZero()
	})
	return ab, ba
}

func TestSimultaneousDialsSettleOnOneLink(t *testing.T) {
	for range 10 {
		a, b := startNode(t, "a"), startNode(t, "b")
		a.want(b)
		b.want(a)
		ab, ba := linked(t, a, b)
		for _, err := range []error{a.dial(t.Context(), target{"b", b.address}), b.dial(t.Context(), target{"a", a.address})} {
			equal(t, err, errDuplicate)
		}
		equal(t, next(t, a.ups), ab)
		equal(t, next(t, b.ups), ba)
		equal(t, len(a.ups)+len(b.ups)+len(a.downs)+len(b.downs), 0)
		a.stop()
		b.stop()
	}
}

func TestClosedLinkIsDialledAgain(t *testing.T) {
	a, b := startNode(t, "a"), startNode(t, "b")
	a.want(b)
	b.want(a)
	for round := range 4 {
		ab, ba := linked(t, a, b)
		[]*Link{ab, ba}[round%2].Close()
		<-ab.down
		<-ba.down
	}
}

func TestRestartedPeerReplacesItsLinkAfterTheLastReceive(t *testing.T) {
	for _, name := range []string{"a", "z"} {
		receiving, proceed := make(chan struct{}), make(chan struct{})
		m := startNode(t, "m", onFrame(func(*Link, *buffer.Buffer) error {
			close(receiving)
			<-proceed
			return nil
		}))
		// The old process never closes its connection, as after a power cut.
		old := startNode(t, name)
		old.want(m)
		first := next(t, m.ups)
		next(t, old.ups).Send(payload(nil))
		old.SetWanted(nil)
		next(t, receiving)

		startNode(t, name).want(m)
		await(t, first.closed)
		equal(t, len(m.ups)+len(m.downs), 0)
		close(proceed)
		equal(t, next(t, m.downs), first)
		second := next(t, m.ups)
		await(t, func() bool { return !second.Renewed().IsZero() })
	}
}

func TestNewAddressAbandonsAStalledDial(t *testing.T) {
	a, b, stalled := startNode(t, "a"), startNode(t, "b"), listen(t)
	a.SetWanted([]string{"a", "b", "unknown"})
	a.SetAddresses(map[string]string{"a": a.address, "b": stalled.Addr().String()})
	conn, err := stalled.Accept()
	must(t, err)
	defer conn.Close()
	a.SetAddresses(map[string]string{"b": b.address})
	ab, _ := linked(t, a, b)

	a.SetWanted(nil)
	now := time.Now()
	await(t, func() bool { return ab.Renewed().After(now) })
}

func TestStrangersDelayNoPeer(t *testing.T) {
	a, b := startNode(t, "a"), startNode(t, "b")
	for _, sent := range []string{"", "GET / HTTP/1.1\r\n\r\n"} {
		conn, err := net.Dial("tcp", b.address)
		must(t, err)
		defer conn.Close()
		write(t, conn, []byte(sent))
	}
	a.want(b)
	linked(t, a, b)
}

// burst returns a function that sends frames and waits for them to arrive.
func burst(t testing.TB, frames, size int) func() {
	arrived := make(chan struct{}, frames)
	a, b := startNode(t, "a"), startNode(t, "b", onFrame(func(*Link, *buffer.Buffer) error {
		arrived <- struct{}{}
		return nil
	}))
	a.want(b)
	l, data := next(t, a.ups), make([]byte, size)
	return func() {
		for range frames {
			l.Send(func(dst []byte) []byte { return append(dst, data...) })
		}
		for range frames {
			<-arrived
		}
	}
}

func TestFramesDoNotAllocate(t *testing.T) {
	// crypto/tls allocates once for each time that it reads the socket.
	allowed := 20.0
	// The race detector makes sync.Pool drop a quarter of the buffers, and each is two objects.
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		allowed += 700
	}
	if allocations := testing.AllocsPerRun(20, burst(t, 1000, 64)); allocations > allowed {
		t.Errorf("%v allocations for 1000 frames", allocations)
	}
}

func BenchmarkFrames(b *testing.B) {
	for _, tc := range []struct {
		name         string
		frames, size int
	}{{"1x4KiB", 1, 4 << 10}, {"32x4KiB", 32, 4 << 10}, {"8x1MiB", 8, 1 << 20}} {
		b.Run(tc.name, func(b *testing.B) {
			run := burst(b, tc.frames, tc.size)
			b.SetBytes(int64(tc.frames * tc.size))
			b.ReportAllocs()
			for b.Loop() {
				run()
			}
		})
	}
}
