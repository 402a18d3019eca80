package nbdclient

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/nbdproto"
)

func TestCloseUnblocksCalls(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	c := &Client{export: exportInfo{maxPayload: defaultMaxPayload}, pipeline: startPipeline(near, near)}
	results := make(chan error)
	// The first call is left waiting for its reply, the second for room to send.
	for _, call := range []func([]byte, int64) (int, error){c.ReadAt, c.WriteAt} {
		go func() {
			_, err := call(make([]byte, 512), 0)
			results <- err
		}()
		_, err := io.ReadFull(far, make([]byte, nbdproto.RequestSize))
		must(t, err)
	}
	must(t, c.Close())
	for range 2 {
		if err := <-results; !errors.Is(err, ErrDisconnected) {
			t.Errorf("got %v", err)
		}
	}
}

func TestContextEndsAStalledHandshake(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		conn, err := l.Accept()
		cancel()
		if err == nil {
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	if _, err := Dial(ctx, "tcp", l.Addr().String(), "disk"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func greeting() []byte { return []byte("NBDMAGICIHAVEOPT\x00\x03") }

func TestUnknownExport(t *testing.T) {
	in := nbdproto.AppendOptionReply(greeting(), nbdproto.OptGo, nbdproto.RepErrUnknown, []byte("no such volume"))
	if _, err := handshake(bytes.NewReader(in), io.Discard, "disk"); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("got %v", err)
	}
}

func FuzzHandshake(f *testing.F) {
	export := []byte{0, nbdproto.InfoExport, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1}
	blocks := []byte{0, nbdproto.InfoBlockSize, 0, 0, 2, 0, 0, 0, 16, 0, 2, 0, 0, 0}
	good := nbdproto.AppendOptionReply(greeting(), nbdproto.OptGo, nbdproto.RepInfo, export)
	good = nbdproto.AppendOptionReply(good, nbdproto.OptGo, nbdproto.RepInfo, blocks)
	f.Add(nbdproto.AppendOptionReply(good, nbdproto.OptGo, nbdproto.RepAck, nil))
	f.Add(nbdproto.AppendOptionReply(greeting(), nbdproto.OptGo, nbdproto.RepAck, nil))
	f.Add(nbdproto.AppendOptionReply(greeting(), nbdproto.OptGo, nbdproto.RepErrShutdown, []byte("bye")))
	f.Fuzz(func(t *testing.T, in []byte) {
		info, err := handshake(bytes.NewReader(in), io.Discard, "disk")
		if err == nil && (info.size < 0 || info.maxPayload <= 0 || info.maxPayload > defaultMaxPayload) {
			t.Errorf("accepted %+v", info)
		}
	})
}

func FuzzReplies(f *testing.F) {
	good := append(nbdproto.SimpleReply{Cookie: 1}.Append(nil), "contents"...)
	f.Add(good)
	f.Add(good[:20])
	f.Add(slices.Concat(good, good))
	f.Add(nbdproto.SimpleReply{Cookie: 1, Errno: nbdproto.EIO}.Append(nil))
	f.Add(nbdproto.SimpleReply{Cookie: 2}.Append(nil))
	f.Fuzz(func(t *testing.T, in []byte) {
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			_, _ = io.ReadFull(far, make([]byte, nbdproto.RequestSize))
			_, _ = far.Write(in)
		}()
		p := startPipeline(near, near)
		defer p.close()
		got := make([]byte, 8)
		err := p.call(nbdproto.Request{Command: nbdproto.CmdRead, Length: 8}, got)
		if err == nil && !bytes.HasPrefix(in, append(nbdproto.SimpleReply{Cookie: 1}.Append(nil), got...)) {
			t.Errorf("read %q, which the server did not send", got)
		}
	})
}
