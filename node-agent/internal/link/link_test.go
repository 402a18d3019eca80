package link

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// onFakeClock runs a test with the two ends of a pipe, in a time that passes only while everything waits.
func onFakeClock(t *testing.T, test func(t *testing.T, near, far net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		defer time.Sleep(time.Second) // lets sleeping goroutines see the closed pipe
		defer far.Close()
		test(t, near, far)
	})
}

func TestRenewedIsTheTimeOfThePingAndFollowsEarlierFrames(t *testing.T) {
	onFakeClock(t, func(t *testing.T, near, far net.Conn) {
		proceed := make(chan struct{})
		e := newEnd(t, near)
		e.override = func(*Link, *buffer.Buffer) error { <-proceed; return nil }
		began := time.Now()
		e.start()
		first, second := readFrame(t, far, pingFrame, pingSize), readFrame(t, far, pingFrame, pingSize)
		time.Sleep(time.Second)

		write(t, far, slices.Concat(frame(dataFrame, nil), frame(pongFrame, first[:8])))
		synctest.Wait()
		equal(t, e.Renewed().IsZero(), true)
		close(proceed)
		synctest.Wait()
		equal(t, e.Renewed().Sub(began), 0)

		write(t, far, frame(pongFrame, second[:8]))
		synctest.Wait()
		equal(t, e.Renewed().Sub(began), defaultHeartbeat)

		write(t, far, frame(pongFrame, second[:8]))
		e.expectCause(errFalsePong)
		equal(t, e.Renewed().Sub(began), defaultHeartbeat)
	})
}

func TestPongFollowsEarlierSends(t *testing.T) {
	onFakeClock(t, func(t *testing.T, near, far net.Conn) {
		e := newEnd(t, near)
		e.override = func(l *Link, b *buffer.Buffer) error { l.Send(payload(b.B)); return nil }
		e.start()
		readFrame(t, far, pingFrame, pingSize)
		write(t, far, slices.Concat(frame(dataFrame, []byte("stop")), frame(pingFrame, ping{nonce: 7}.append(nil))))
		equal(t, string(readFrame(t, far, dataFrame, 4)), "stop")
		equal(t, be.Uint64(readFrame(t, far, pongFrame, pongSize)), 7)
	})
}

func TestNothingIsReceivedOrAnsweredAfterClosing(t *testing.T) {
	refusal := errors.New("refused")
	for want, receive := range map[error]func(*Link, *buffer.Buffer) error{
		refusal:   func(*Link, *buffer.Buffer) error { return refusal },
		errClosed: func(l *Link, _ *buffer.Buffer) error { l.Close(); return nil },
	} {
		onFakeClock(t, func(t *testing.T, near, far net.Conn) {
			e := newEnd(t, near)
			e.override = receive
			e.start()
			ours := readFrame(t, far, pingFrame, pingSize)
			write(t, far, slices.Concat(frame(dataFrame, nil), frame(pongFrame, ours[:8]), frame(pingFrame, ours)))
			e.expectCause(want)
			equal(t, e.Renewed().IsZero(), true)
			n, _ := io.Copy(io.Discard, far)
			equal(t, n, 0)
			e.Send(func([]byte) []byte { panic("encoded for a closed link") })
		})
	}
}

func TestPeersThatDoNotAnswerAreDropped(t *testing.T) {
	for name, tc := range map[string]struct {
		reads  bool
		sends  func(tick int) []byte
		cause  error
		within time.Duration
	}{
		"silent": {true, nil, errSilent, defaultSilence + secondLook},
		"never reads": {false, func(tick int) []byte {
			return frame(pingFrame, ping{age: time.Duration(tick) * defaultHeartbeat}.append(nil))
		}, errDeaf, 3 * defaultSilence},
		"reads and ignores pings": {true, func(tick int) []byte {
			return frame(pingFrame, ping{heard: uint64(tick) * 29, age: time.Duration(tick) * defaultHeartbeat}.append(nil))
		}, errDeaf, 3 * defaultSilence},
		"sends only data": {true, func(int) []byte { return frame(dataFrame, nil) }, errUnanswered, 41 * defaultSilence},
	} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, near, far net.Conn) {
				e := newEnd(t, near).start()
				if tc.reads {
					go func() { _, _ = io.Copy(io.Discard, far) }()
				}
				go func() {
					for tick := 0; tc.sends != nil; tick++ {
						if _, err := far.Write(tc.sends(tick)); err != nil {
							return
						}
						time.Sleep(defaultHeartbeat)
					}
				}()
				e.expectCause(tc.cause)
				if age := time.Since(e.born); age < defaultSilence || age > tc.within {
					t.Errorf("dropped after %v", age)
				}
			})
		})
	}
}

func TestBusyLinkSurvives(t *testing.T) {
	// Each frame takes over three times Silence to cross, with pings and pongs stuck behind it.
	large := payload(make([]byte, 8<<20))
	for name, replyAfter := range map[string]time.Duration{"at once": 0, "overlapping": 4 * time.Second, "in turn": 15 * time.Second} {
		t.Run(name, func(t *testing.T) {
			onFakeClock(t, func(t *testing.T, near, far net.Conn) {
				a, b := newEnd(t, slowConn{near}).start(), newEnd(t, slowConn{far}).start()
				a.Send(large)
				time.Sleep(replyAfter)
				b.Send(large)
				time.Sleep(2 * unansweredSilences * defaultSilence)
				for _, e := range []*end{a, b} {
					equal(t, e.closed(), false)
					equal(t, len(e.frames), 1)
					equal(t, time.Since(e.Renewed()) < 2*defaultHeartbeat, true)
					e.queue.mu.Lock()
					equal(t, e.queue.spareBytes <= idleBytes, true)
					e.queue.mu.Unlock()
				}
			})
		})
	}
}

// stallingConn stalls its process once, between setting a deadline and reading.
type stallingConn struct {
	net.Conn
	stall time.Duration
}

func (c *stallingConn) Read(p []byte) (int, error) {
	time.Sleep(c.stall)
	c.stall = 0
	return c.Conn.Read(p)
}

func TestOurStallIsNotThePeersSilence(t *testing.T) {
	onFakeClock(t, func(t *testing.T, near, far net.Conn) {
		e := newEnd(t, &stallingConn{near, 2 * defaultSilence}).start()
		write(t, far, frame(dataFrame, []byte("waiting")))
		equal(t, string(next(t, e.frames)), "waiting")
	})
}

func TestBacklogIsBounded(t *testing.T) {
	onFakeClock(t, func(t *testing.T, near, _ net.Conn) {
		e := newEnd(t, near)
		e.queue.limit = 1 << 20
		e.start()
		for i := range 32 {
			if i < 16 {
				equal(t, e.closed(), false)
			}
			e.Send(payload(make([]byte, 64<<10)))
			synctest.Wait()
		}
		e.expectCause(errBacklog)
	})
}

func TestOversizedFrameIsNeverFollowed(t *testing.T) {
	q := queue{limit: maxQueuedBytes}
	for _, size := range []int{MaxFrame + 1, 1} {
		if _, err := q.push(dataFrame, payload(make([]byte, size))); err == nil {
			t.Errorf("queued %d bytes", size)
		}
	}
	equal(t, len(q.take(nil)), 0)
}

type playback struct {
	io.Reader
	io.Writer
}

func FuzzFrames(f *testing.F) {
	f.Add(slices.Concat(frame(dataFrame, []byte("data")), frame(pingFrame, ping{1, 2, 3}.append(nil)), frame(dataFrame, nil)))
	f.Add(frame(pongFrame, make([]byte, pongSize)))
	f.Add(frame(pingFrame, nil))
	f.Add(frame(9, nil))
	f.Add(be.AppendUint32([]byte{byte(dataFrame)}, MaxFrame+1))
	f.Fuzz(func(t *testing.T, in []byte) {
		l := newLink("peer", 0, nil, playback{bytes.NewReader(in), io.Discard}, defaultSilence)
		must(t, l.pulse.send(&l.queue, 0, 0))
		r := &recorder{t: t, current: map[string]*Link{"peer": l}, override: func(_ *Link, b *buffer.Buffer) error {
			equal(t, bytes.HasSuffix(in[:l.heard.Load()], frame(dataFrame, b.B)), true)
			return nil
		}}
		equal(t, l.readFrames(r) != nil, true)
		equal(t, l.Renewed().IsZero(), true)
	})
}
