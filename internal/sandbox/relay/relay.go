// Package relay stands in for a long, thin link between two sites, in user space.
// Each direction has one rate and one queue, which all connections share.
package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// queueTime is the depth of the queue before the bottleneck. A full one makes senders wait.
	queueTime = 20 * time.Millisecond
	// Bytes cross in packets of about packetTime, which bounds the wake-ups.
	packetTime                     = 8 * time.Millisecond
	minPacketBytes, maxPacketBytes = 1500, 256 << 10
	// windowBytes and windowPackets bound what one connection has in flight one way.
	windowBytes   = 32 << 20
	windowPackets = 4096
	sparePackets  = 64
	// socketBytes keeps the kernel from adding megabytes to the queue.
	socketBytes = 128 << 10
	cutPoll     = 10 * time.Millisecond
)

// End is one of the two sites.
type End struct {
	// Listen is where the other end dials it.
	Listen string
	// Target returns where it really listens. An error resets the connection.
	Target func() (string, error)
}

// Relay is a link whose ports are open.
type Relay struct {
	ends      [2]End
	listeners [2]net.Listener
	// from is indexed by the end that sends.
	from [2]direction
}

// Listen opens both ports.
func Listen(ctx context.Context, panel *Panel, ends [2]End) (*Relay, error) {
	r := &Relay{ends: ends}
	for i, end := range ends {
		l, err := (&net.ListenConfig{Control: smallBuffer}).Listen(ctx, "tcp", end.Listen)
		if err != nil {
			if i > 0 {
				r.listeners[0].Close()
			}
			return nil, err
		}
		r.listeners[i], r.from[i].panel, r.from[i].end = l, panel, i
	}
	return r, nil
}

// Address returns where end 0 or 1 is dialled.
func (r *Relay) Address(end int) string { return r.listeners[end].Addr().String() }

func smallBuffer(_, _ string, raw syscall.RawConn) (err error) {
	if failed := raw.Control(func(fd uintptr) {
		err = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, socketBytes)
	}); failed != nil {
		return failed
	}
	return err
}

// Run carries connections until ctx ends.
func (r *Relay) Run(ctx context.Context) {
	var all sync.WaitGroup
	for to, l := range r.listeners {
		context.AfterFunc(ctx, func() { l.Close() })
		all.Go(func() {
			for ctx.Err() == nil {
				if conn, err := l.Accept(); err != nil {
					time.Sleep(cutPoll) // closed, or out of descriptors
				} else {
					all.Go(func() { r.connect(ctx, conn.(*net.TCPConn), to) })
				}
			}
		})
	}
	all.Wait()
}

func (r *Relay) connect(ctx context.Context, caller *net.TCPConn, to int) {
	defer caller.Close()
	defer context.AfterFunc(ctx, func() { caller.Close() })()
	out, back := &r.from[1-to], &r.from[to]
	// The caller's kernel has connected at once, where TCP would have taken a round trip.
	out.wait(ctx, time.Now().Add(out.panel.shape().RoundTrip))
	address, err := r.ends[to].Target()
	var conn net.Conn
	if err == nil {
		conn, err = (&net.Dialer{Control: smallBuffer}).DialContext(ctx, "tcp", address)
	}
	if err != nil {
		reset(caller)
		return
	}
	callee := conn.(*net.TCPConn)
	defer callee.Close()
	defer context.AfterFunc(ctx, func() { callee.Close() })()
	var other sync.WaitGroup
	other.Go(func() { out.carry(ctx, callee, caller) })
	back.carry(ctx, caller, callee)
	other.Wait()
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0) // it is closed already
	conn.Close()
}

// direction is one way along the link.
type direction struct {
	panel *Panel
	end   int

	mu sync.Mutex
	// free is when the bottleneck will have sent all that is queued.
	free time.Time
}

// packet is data, or the error that ended it.
type packet struct {
	data []byte
	err  error
	due  time.Time
}

// enqueue returns when n more bytes will have passed the bottleneck.
func (d *direction) enqueue(n int, shape Shape) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now := time.Now(); d.free.Before(now) {
		d.free = now
	}
	if shape.BitsPerSecond > 0 {
		d.free = d.free.Add(time.Duration(int64(n) * 8 * int64(time.Second) / shape.BitsPerSecond))
	}
	return d.free
}

// wait returns after a time, and not while the link is cut.
func (d *direction) wait(ctx context.Context, until time.Time) {
	time.Sleep(time.Until(until))
	for d.panel.cut.Load() && ctx.Err() == nil {
		time.Sleep(cutPoll)
	}
}

func (d *direction) carry(ctx context.Context, to, from *net.TCPConn) {
	flight, window := make(chan packet, windowPackets), semaphore.NewWeighted(windowBytes)
	// Garbage would take time from the benchmarks beside the relay.
	spare := make(chan []byte, sparePackets)
	go d.take(ctx, from, flight, spare, window)
	var failed bool
	for p := range flight {
		d.wait(ctx, p.due)
		switch {
		case errors.Is(p.err, io.EOF):
			_ = to.CloseWrite() // the other direction finds out
		case p.err != nil:
			reset(to)
		case !failed:
			n, err := to.Write(p.data)
			d.panel.sent[d.end].Add(int64(n))
			if failed = err != nil; failed {
				// The reset travels back behind whatever that end sent before it.
				time.AfterFunc(d.panel.shape().RoundTrip+queueTime, func() { reset(from) })
			}
		}
		window.Release(int64(len(p.data)))
		select {
		case spare <- p.data:
		default:
		}
	}
}

func (d *direction) take(ctx context.Context, from net.Conn, flight chan<- packet, spare <-chan []byte, window *semaphore.Weighted) {
	defer close(flight)
	buffer := make([]byte, maxPacketBytes)
	for {
		size := int64(maxPacketBytes)
		if rate := d.panel.shape().BitsPerSecond; rate > 0 {
			size = min(size, max(minPacketBytes, rate/8/int64(time.Second/packetTime)))
		}
		n, err := from.Read(buffer[:size])
		if window.Acquire(ctx, int64(n)) != nil {
			return
		}
		d.wait(ctx, time.Time{})
		shape := d.panel.shape()
		passed := d.enqueue(n, shape)
		var room []byte
		select {
		case room = <-spare:
		default:
		}
		flight <- packet{append(room[:0], buffer[:n]...), err, passed.Add(shape.RoundTrip / 2)}
		if err != nil {
			return
		}
		time.Sleep(time.Until(passed) - queueTime)
	}
}
