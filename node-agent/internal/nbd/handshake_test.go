package nbd

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/nbdproto"
)

func TestRefusedOptionsLeaveTheHandshakeInStep(t *testing.T) {
	r := start(t, 4096)
	c := r.greeted()
	c.option(999, []byte("data"), nbdproto.RepErrUnsup)
	c.option(nbdproto.OptList, []byte{0}, nbdproto.RepErrInvalid)
	c.option(nbdproto.OptStructuredReply, []byte{0}, nbdproto.RepErrInvalid)
	c.option(nbdproto.OptSetMetaContext, metaData(exportName, nbdproto.BaseAllocation), nbdproto.RepErrInvalid)
	c.option(nbdproto.OptListMetaContext, append(goData(exportName), 0xff, 0xff), nbdproto.RepErrInvalid)
	c.option(nbdproto.OptGo, nil, nbdproto.RepErrInvalid)
	c.option(nbdproto.OptGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, nbdproto.RepErrInvalid)
	c.option(nbdproto.OptGo, append(goData(exportName), 0, 0), nbdproto.RepErrInvalid)
	c.option(nbdproto.OptGo, make([]byte, maxOptionSize+1), nbdproto.RepErrTooBig)
	c.option(nbdproto.OptGo, goData("default/other"), nbdproto.RepErrUnknown)

	c.option(nbdproto.OptList, nil, nbdproto.RepServer, nbdproto.RepAck)
	c.option(nbdproto.OptListMetaContext, metaData(exportName, "base:"), nbdproto.RepMetaContext, nbdproto.RepAck)
	c.option(nbdproto.OptListMetaContext, metaData(exportName, "qemu:"), nbdproto.RepAck)
	c.option(nbdproto.OptInfo, goData(exportName), nbdproto.RepInfo, nbdproto.RepInfo, nbdproto.RepAck)
	equal(t, r.handles.Load(), 0)
	c.option(nbdproto.OptAbort, nil, nbdproto.RepAck)
	c.expectDropped()
}

func TestExportName(t *testing.T) {
	r := start(t, 4096)
	for flags, padding := range map[uint32]int{0: 124, nbdproto.FlagFixedNewstyle | nbdproto.FlagNoZeroes: 0} {
		c := r.connect()
		c.read(nbdproto.GreetingSize)
		c.write(be.AppendUint32(nil, flags))
		c.option(nbdproto.OptExportName, []byte(exportName))
		equal(t, be.Uint64(c.read(10+padding)), 4096)
		c.write(encode(nbdproto.Request{Command: nbdproto.CmdFlush, Cookie: 7}))
		equal(t, c.reply(), nbdproto.SimpleReply{Cookie: 7})
	}
}

func TestUnanswerableHandshakesAreDropped(t *testing.T) {
	r := start(t, 4096)
	flags := []byte{0, 0, 0, nbdproto.FlagFixedNewstyle}
	for _, in := range [][]byte{
		{0, 0, 0, 4},
		append(flags, "sixteen bad bytes"...),
		nbdproto.AppendOption(flags, nbdproto.OptExportName, []byte("default/other")),
		append(flags, "IHAVEOPT\x00\x00\x00\x01\xff\xff\xff\xff"...),
	} {
		c := r.connect()
		c.read(nbdproto.GreetingSize)
		c.write(in)
		c.expectDropped()
	}
}

func TestBlockStatusNeedsTheLastSelectionToMatch(t *testing.T) {
	r := start(t, 4096)
	for _, last := range []func(rawClient){
		func(c rawClient) { c.option(nbdproto.OptSetMetaContext, metaData(exportName), nbdproto.RepAck) },
		func(c rawClient) { c.option(nbdproto.OptSetMetaContext, nil, nbdproto.RepErrInvalid) },
		func(c rawClient) {
			c.option(nbdproto.OptSetMetaContext, metaData("other", nbdproto.BaseAllocation), nbdproto.RepMetaContext, nbdproto.RepAck)
		},
	} {
		c := r.greeted()
		c.option(nbdproto.OptStructuredReply, nil, nbdproto.RepAck)
		c.option(nbdproto.OptSetMetaContext, metaData(exportName, nbdproto.BaseAllocation), nbdproto.RepMetaContext, nbdproto.RepAck)
		last(c)
		c.option(nbdproto.OptGo, goData(exportName), nbdproto.RepInfo, nbdproto.RepInfo, nbdproto.RepAck)
		equal(t, c.chunk(nbdproto.Request{Command: nbdproto.CmdBlockStatus, Length: 512}, nbdproto.ReplyTypeError), "000000160000")
	}
}

func TestStalledHandshakeIsDropped(t *testing.T) {
	r := start(t, 4096, func(s *server) { s.optionTimeout = 10 * time.Millisecond })
	_, err := io.ReadAll(r.connect())
	must(t, err)
}

func TestConnectionsAreBounded(t *testing.T) {
	r := start(t, 4096, func(s *server) { s.maxConnections = 2 })
	r.greeted() // stalls, and delays no one
	c := r.client()
	r.greeted().option(nbdproto.OptGo, goData(exportName), repErrPolicy)
	if _, err := nbdclient.Dial(t.Context(), "unix", r.path, exportName); err == nil || !strings.Contains(err.Error(), "at most 2") {
		t.Fatalf("a client past the limit got %v", err)
	}
	must(t, c.Flush())
}

func TestRefusalsAreBounded(t *testing.T) {
	r := start(t, 4096, func(s *server) { s.maxConnections, s.turnAwayTime = 0, time.Hour })
	for range maxTurningAway {
		r.greeted()
	}
	r.connect().expectDropped()
}

// scriptedConn plays back a client and discards the answers.
type scriptedConn struct {
	net.Conn
	in io.Reader
}

func (c scriptedConn) Read(p []byte) (int, error) { return c.in.Read(p) }
func (scriptedConn) Write(p []byte) (int, error)  { return len(p), nil }
func (scriptedConn) SetDeadline(time.Time) error  { return nil }
func (scriptedConn) Close() error                 { return nil }

func play(t *testing.T, client []byte) {
	v := newVolume(16 << 10)
	_ = newServer(v, quiet).serveConn(t.Context(), scriptedConn{in: bytes.NewReader(client)})
	equal(t, v.handles.Load(), 0)
}

func fullHandshake() []byte {
	b := nbdproto.AppendOption([]byte{0, 0, 0, 3}, nbdproto.OptStructuredReply, nil)
	b = nbdproto.AppendOption(b, nbdproto.OptSetMetaContext, metaData(exportName, nbdproto.BaseAllocation))
	return nbdproto.AppendOption(b, nbdproto.OptGo, goData(exportName))
}

func FuzzHandshake(f *testing.F) {
	f.Add(fullHandshake())
	for option := range nbdproto.OptSetMetaContext + 2 {
		for _, data := range [][]byte{nil, []byte(exportName), goData(exportName), metaData(exportName, "base:", "x")} {
			f.Add(nbdproto.AppendOption([]byte{0, 0, 0, 1}, option, data))
		}
	}
	f.Fuzz(play)
}
