package nbd

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/internal/sockpath"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

const (
	exportName = "default/disk"
	// patience only turns a hang into a failure.
	patience = time.Minute
)

var (
	quiet      = slog.New(slog.DiscardHandler)
	zeroSector [blockio.SectorSize]byte
)

// volume is a catalog of one volume in memory. It panics at any request that
// breaks the promises of package blockio.
type volume struct {
	size      atomic.Int64
	handles   atomic.Int32
	submitted atomic.Int32

	mu   sync.Mutex
	data []byte
	last blockio.Request
	fail error
	hold bool
	held map[*blockio.Request]*handle
}

type handle struct {
	*volume
	closed atomic.Bool
}

func newVolume(size int) *volume {
	v := &volume{data: make([]byte, size), held: map[*blockio.Request]*handle{}}
	v.size.Store(int64(size))
	return v
}

func (v *volume) Names() []string { return []string{exportName} }
func (v *volume) Size() int64     { return v.size.Load() }

func (v *volume) Open(_ context.Context, name string) (blockio.Device, error) {
	if name != exportName {
		return nil, blockio.ErrNotFound
	}
	v.handles.Add(1)
	return &handle{volume: v}, nil
}

func (v *volume) locked(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f()
}

// resume applies the held requests in no particular order, and stops holding.
func (v *volume) resume() {
	v.locked(func() {
		v.hold = false
		for r := range v.held {
			v.apply(r)
		}
		clear(v.held)
	})
}

func (h *handle) Submit(r *blockio.Request) {
	if h.closed.Load() || r.Offset < 0 || r.Offset+r.Length > h.Size() || (r.Offset|r.Length)%blockio.SectorSize != 0 ||
		(r.Length == 0) != (r.Op == blockio.Flush) || r.Op == blockio.Write && int64(len(r.Data.B)) != r.Length {
		panic(fmt.Sprintf("invalid request %+v", r))
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.submitted.Add(1)
	h.last = *r
	switch {
	case h.hold:
		h.held[r] = h
	case h.fail != nil:
		r.Done(r, h.fail)
	default:
		h.apply(r)
	}
}

func (h *handle) Close() {
	if h.closed.Swap(true) {
		panic("closed twice")
	}
	h.locked(func() {
		for r, owner := range h.held {
			if owner == h {
				delete(h.held, r)
				r.Done(r, blockio.ErrShutdown)
			}
		}
	})
	h.handles.Add(-1)
}

func (v *volume) apply(r *blockio.Request) {
	span := v.data[r.Offset : r.Offset+r.Length]
	switch r.Op {
	case blockio.Read:
		r.Data = buffer.Get(len(span))
		copy(r.Data.B, span)
	case blockio.Write:
		copy(span, r.Data.B)
		r.Data.Release()
	case blockio.Zero:
		clear(span)
	case blockio.Status:
		for ; len(span) > 0; span = span[blockio.SectorSize:] {
			r.Extents = append(r.Extents, blockio.Extent{Length: blockio.SectorSize, Hole: bytes.HasPrefix(span, zeroSector[:])})
		}
	}
	r.Done(r, nil)
}

// rig is a running server.
type rig struct {
	*volume
	t    testing.TB
	path string
	stop func()
}

func start(t testing.TB, size int, adjust ...func(*server)) *rig {
	r := &rig{volume: newVolume(size), t: t, path: filepath.Join(t.TempDir(), "s")}
	l, err := Listen(r.path)
	must(t, err)
	s := newServer(r.volume, quiet)
	for _, f := range adjust {
		f(s)
	}
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error)
	go func() { result <- s.serve(ctx, l) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-result)
		equal(t, r.handles.Load(), 0)
	})
	t.Cleanup(r.stop)
	return r
}

func (r *rig) client() *nbdclient.Client {
	r.t.Helper()
	c, err := nbdclient.Dial(r.t.Context(), "unix", r.path, exportName)
	must(r.t, err)
	r.t.Cleanup(func() { c.Close() })
	return c
}

// rawClient speaks the protocol byte by byte, rightly or wrongly.
type rawClient struct {
	*net.UnixConn
	t testing.TB
}

func (r *rig) connect() rawClient {
	r.t.Helper()
	var conn net.Conn
	must(r.t, sockpath.With(r.path, func(short string) (err error) {
		conn, err = net.Dial("unix", short)
		return err
	}))
	r.t.Cleanup(func() { conn.Close() })
	must(r.t, conn.SetDeadline(time.Now().Add(patience)))
	return rawClient{conn.(*net.UnixConn), r.t}
}

func (r *rig) greeted() rawClient {
	c := r.connect()
	c.read(nbdproto.GreetingSize)
	c.write(be.AppendUint32(nil, nbdproto.FlagFixedNewstyle))
	return c
}

func (r *rig) simple() rawClient {
	c := r.greeted()
	c.option(nbdproto.OptGo, goData(exportName), nbdproto.RepInfo, nbdproto.RepInfo, nbdproto.RepAck)
	return c
}

func (r *rig) structured() rawClient {
	c := r.greeted()
	c.option(nbdproto.OptStructuredReply, nil, nbdproto.RepAck)
	c.option(nbdproto.OptSetMetaContext, metaData(exportName, nbdproto.BaseAllocation), nbdproto.RepMetaContext, nbdproto.RepAck)
	c.option(nbdproto.OptGo, goData(exportName), nbdproto.RepInfo, nbdproto.RepInfo, nbdproto.RepAck)
	return c
}

func goData(name string) []byte { return be.AppendUint16(nbdproto.AppendString(nil, name), 0) }

func metaData(name string, queries ...string) []byte {
	data := be.AppendUint32(nbdproto.AppendString(nil, name), uint32(len(queries)))
	for _, query := range queries {
		data = nbdproto.AppendString(data, query)
	}
	return data
}

// encode gives a write a payload of ones.
func encode(requests ...nbdproto.Request) []byte {
	var b []byte
	for _, r := range requests {
		b = r.Append(b)
		if r.Command == nbdproto.CmdWrite {
			b = append(b, bytes.Repeat([]byte{1}, int(r.Length))...)
		}
	}
	return b
}

func (c rawClient) write(b []byte) {
	c.t.Helper()
	_, err := c.Write(b)
	must(c.t, err)
}

func (c rawClient) read(n int) []byte {
	c.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(c, b)
	must(c.t, err)
	return b
}

func (c rawClient) option(option nbdproto.Option, data []byte, want ...nbdproto.OptionReply) {
	c.t.Helper()
	c.write(nbdproto.AppendOption(nil, option, data))
	for _, kind := range want {
		header := c.read(nbdproto.OptionReplyHeaderSize)
		equal(c.t, nbdproto.Option(be.Uint32(header[8:])), option)
		equal(c.t, nbdproto.OptionReply(be.Uint32(header[12:])), kind)
		c.read(int(be.Uint32(header[16:])))
	}
}

func (c rawClient) reply() nbdproto.SimpleReply {
	c.t.Helper()
	reply, err := nbdproto.ParseSimpleReply((*[nbdproto.SimpleReplySize]byte)(c.read(nbdproto.SimpleReplySize)))
	must(c.t, err)
	return reply
}

// chunk makes a request, and returns the payload of its one chunk in hex.
func (c rawClient) chunk(request nbdproto.Request, kind uint16) string {
	c.t.Helper()
	c.write(encode(request))
	header := c.read(20)
	equal(c.t, be.Uint32(header), nbdproto.StructuredReplyMagic)
	equal(c.t, be.Uint16(header[4:]), nbdproto.ReplyFlagDone)
	equal(c.t, be.Uint16(header[6:]), kind)
	equal(c.t, be.Uint64(header[8:]), request.Cookie)
	return fmt.Sprintf("%x", c.read(int(be.Uint32(header[16:]))))
}

func (c rawClient) expectDropped() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); n != 0 || !isDeparture(err) {
		c.t.Fatalf("read %d bytes and %v, want the end of the stream", n, err)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func await(t testing.TB, counter *atomic.Int32, want int32) {
	t.Helper()
	for deadline := time.Now().Add(patience); counter.Load() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("got %d, want %d", counter.Load(), want)
		}
	}
}
