package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

var (
	flush      = nbdproto.Request{Command: nbdproto.CmdFlush}
	disconnect = nbdproto.Request{Command: nbdproto.CmdDisc}
	writeOne   = nbdproto.Request{Command: nbdproto.CmdWrite, Length: 512}
)

func repeat(r nbdproto.Request, n int) []byte { return bytes.Repeat(encode(r), n) }

func TestBadRequestsLeaveTheConnectionInStep(t *testing.T) {
	const size = 64 << 20
	r := start(t, size)
	c := r.simple()
	for want, requests := range map[nbdproto.Errno][]nbdproto.Request{
		nbdproto.EINVAL: {
			{Command: 99},
			{Command: nbdproto.CmdRead},
			{Command: nbdproto.CmdRead, Offset: 1, Length: 512},
			{Command: nbdproto.CmdRead, Offset: size, Length: 512},
			{Command: nbdproto.CmdRead, Offset: math.MaxUint64 - 511, Length: 1024},
			{Command: nbdproto.CmdRead, Length: blockio.MaxTransfer + 512},
			{Command: nbdproto.CmdRead, Length: 512, Flags: nbdproto.CmdFlagDF},
			{Command: nbdproto.CmdWrite},
			{Command: nbdproto.CmdWrite, Length: 100},
			{Command: nbdproto.CmdWrite, Length: blockio.MaxTransfer + 512},
			{Command: nbdproto.CmdWrite, Length: 512, Flags: 1 << 15},
			{Command: nbdproto.CmdFlush, Length: 512},
			{Command: nbdproto.CmdTrim, Offset: size - 512, Length: 1024},
			{Command: nbdproto.CmdTrim, Length: 512, Flags: nbdproto.CmdFlagNoHole},
			{Command: nbdproto.CmdBlockStatus, Length: 512},
		},
		nbdproto.ENOSPC: {
			{Command: nbdproto.CmdWrite, Offset: size - 512, Length: 1024},
			{Command: nbdproto.CmdWrite, Offset: math.MaxUint64 - 511, Length: 512},
			{Command: nbdproto.CmdWriteZeroes, Offset: 1 << 63, Length: 512},
		},
	} {
		for i, request := range requests {
			request.Cookie = uint64(i)
			c.write(encode(request))
			equal(t, c.reply(), nbdproto.SimpleReply{Errno: want, Cookie: request.Cookie})
		}
	}
	equal(t, r.submitted.Load(), 0)
	c.write(encode(flush))
	equal(t, c.reply().Errno, 0)
}

func TestCommandsReachTheDevice(t *testing.T) {
	const fua = nbdproto.CmdFlagFUA
	r := start(t, 64<<20)
	c := r.simple()
	for _, tc := range []struct {
		request nbdproto.Request
		op      blockio.Op
		fua     bool
	}{
		{writeOne, blockio.Write, false},
		{nbdproto.Request{Command: nbdproto.CmdWrite, Flags: fua, Length: blockio.MaxTransfer}, blockio.Write, true},
		{nbdproto.Request{Command: nbdproto.CmdTrim, Flags: fua, Length: 64 << 20}, blockio.Zero, true},
		{nbdproto.Request{Command: nbdproto.CmdWriteZeroes, Flags: fua | nbdproto.CmdFlagNoHole | nbdproto.CmdFlagFastZero, Length: 512}, blockio.Zero, true},
		{nbdproto.Request{Command: nbdproto.CmdFlush, Flags: fua}, blockio.Flush, false},
	} {
		c.write(encode(tc.request))
		equal(t, c.reply().Errno, 0)
		r.locked(func() {
			equal(t, r.last.Op, tc.op)
			equal(t, r.last.FUA, tc.fua)
		})
	}
}

func TestStructuredReplies(t *testing.T) {
	c := start(t, 4096).structured()
	c.write(encode(nbdproto.Request{Command: nbdproto.CmdWrite, Offset: 1024, Length: 512}))
	equal(t, c.reply().Errno, 0)

	read := nbdproto.Request{Command: nbdproto.CmdRead, Cookie: 5, Flags: nbdproto.CmdFlagDF, Offset: 1024, Length: 512}
	equal(t, c.chunk(read, nbdproto.ReplyTypeOffsetData), "0000000000000400"+strings.Repeat("01", 512))
	read.Offset = 4096
	equal(t, c.chunk(read, nbdproto.ReplyTypeError), "000000160000")

	status := nbdproto.Request{Command: nbdproto.CmdBlockStatus, Length: 4096}
	equal(t, c.chunk(status, nbdproto.ReplyTypeBlockStatus), "00000001"+"0000040000000003"+"0000020000000000"+"00000a0000000003")
	status.Flags = nbdproto.CmdFlagReqOne
	equal(t, c.chunk(status, nbdproto.ReplyTypeBlockStatus), "00000001"+"0000040000000003")
}

func TestDeviceErrors(t *testing.T) {
	r := start(t, 4096)
	c := r.client()
	for cause, want := range map[error]error{
		fmt.Errorf("append: %w", blockio.ErrNoSpace): syscall.ENOSPC,
		blockio.ErrShutdown:                          syscall.ESHUTDOWN,
		errors.New("bad checksum"):                   syscall.EIO,
	} {
		r.locked(func() { r.fail = cause })
		_, err := c.ReadAt(make([]byte, 512), 0)
		equal(t, err, want)
		equal(t, c.WriteFUA(make([]byte, 512), 0), want)
	}
}

func TestReadWithoutDataIsAnError(t *testing.T) {
	r := start(t, 4096)
	r.locked(func() { r.hold = true })
	c := r.simple()
	c.write(encode(nbdproto.Request{Command: nbdproto.CmdRead, Length: 512}))
	await(t, &r.submitted, 1)
	r.locked(func() {
		for request := range r.held {
			request.Done(request, nil)
		}
		clear(r.held)
	})
	equal(t, c.reply().Errno, nbdproto.EIO)
}

func TestVolumeGrows(t *testing.T) {
	r := start(t, 8192)
	r.size.Store(4096)
	c := r.client()
	equal[error](t, c.WriteZeroes(4096, 512), syscall.ENOSPC)
	r.size.Store(8192)
	must(t, c.WriteZeroes(4096, 512))
}

func TestRepliesOvertake(t *testing.T) {
	r := start(t, 4096)
	r.locked(func() { r.hold = true })
	c := r.simple()
	c.write(encode(writeOne))
	await(t, &r.submitted, 1)
	r.locked(func() { r.hold = false })
	c.write(encode(nbdproto.Request{Command: nbdproto.CmdFlush, Cookie: 1}))
	equal(t, c.reply().Cookie, 1)
	r.resume()
	equal(t, c.reply().Cookie, 0)
}

func TestSoftDisconnectFinishesRequests(t *testing.T) {
	r := start(t, 4096)
	r.locked(func() { r.hold = true })
	c := r.simple()
	const n = maxRequestsInFlight + 10
	c.write(slices.Concat(repeat(flush, n-1), encode(writeOne, disconnect)))
	must(t, c.CloseWrite())
	await(t, &r.submitted, maxRequestsInFlight)
	r.resume()
	for range n {
		equal(t, c.reply().Errno, 0)
	}
	c.expectDropped()
	await(t, &r.handles, 0)
	equal(t, r.data[0], 1)
}

func TestHardDisconnectClosesTheDeviceAtOnce(t *testing.T) {
	largest := nbdproto.Request{Command: nbdproto.CmdRead, Length: blockio.MaxTransfer}
	for name, tc := range map[string]struct {
		sent      []byte
		submitted int32
	}{
		"between requests": {encode(writeOne), 1},
		"within a payload": {repeat(writeOne, 2)[:1000], 1},
		"at the count":     {slices.Concat(repeat(flush, maxRequestsInFlight), repeat(writeOne, 5)), maxRequestsInFlight},
		"at the bytes":     {encode(largest, largest, writeOne), 2},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, blockio.MaxTransfer)
			r.locked(func() { r.hold = true })
			c := r.simple()
			c.write(tc.sent)
			await(t, &r.submitted, tc.submitted)
			must(t, c.Close())
			await(t, &r.handles, 0)
			equal(t, r.submitted.Load(), tc.submitted)
			r.resume()
			equal(t, r.data[0], 0)
		})
	}
}

func TestShutdownSendsNoErrors(t *testing.T) {
	r := start(t, 4096)
	r.locked(func() { r.hold = true })
	reading, full, leaving := r.simple(), r.simple(), r.simple()
	reading.write(encode(writeOne))
	full.write(repeat(flush, maxRequestsInFlight+1))
	leaving.write(encode(writeOne, disconnect))
	await(t, &r.submitted, maxRequestsInFlight+2)
	r.stop()
	for _, c := range []rawClient{reading, full, leaving} {
		c.expectDropped()
	}
}

func TestBrokenClientsHarmNoOther(t *testing.T) {
	const length = 4 * socketBytes // No reply fits in the socket, even once the kernel has doubled it.
	r := start(t, length)
	deaf := r.simple()
	deaf.write(repeat(nbdproto.Request{Command: nbdproto.CmdRead, Length: length}, 200))
	await(t, &r.submitted, maxBytesInFlight/length)

	babbling := r.simple()
	babbling.write(bytes.Repeat([]byte("garbage"), 10))
	babbling.expectDropped()

	must(t, r.client().Flush())
	equal(t, r.submitted.Load(), maxBytesInFlight/length+1)
	must(t, deaf.Close())
	await(t, &r.handles, 1)
}

// exchange returns a function that makes depth writes and depth reads of 4 KiB.
func exchange(c rawClient, depth int) func() {
	requests := bytes.Repeat(encode(
		nbdproto.Request{Command: nbdproto.CmdWrite, Length: 4096},
		nbdproto.Request{Command: nbdproto.CmdRead, Length: 4096},
	), depth)
	replies := make([]byte, depth*(nbdproto.SimpleReplySize+28+4096))
	return func() {
		c.write(requests)
		_, err := io.ReadFull(c.UnixConn, replies)
		must(c.t, err)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	allocations := testing.AllocsPerRun(200, exchange(start(t, 4096).structured(), 16))
	allowed := 0.0
	// The race detector makes sync.Pool drop a quarter of the 32 buffers, and each is two objects.
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		allowed = 24
	}
	if allocations > allowed {
		t.Errorf("%v allocations for 32 requests", allocations)
	}
}

func BenchmarkSmallRequests(b *testing.B) {
	run := exchange(start(b, 4096).structured(), 16)
	b.SetBytes(32 * 4096)
	b.ReportAllocs()
	for b.Loop() {
		run()
	}
}

func FuzzRequests(f *testing.F) {
	for command := range nbdproto.CmdBlockStatus + 2 {
		f.Add(encode(nbdproto.Request{Command: command, Offset: 512, Length: 512}, flush, disconnect))
		f.Add(nbdproto.Request{Command: command, Flags: 9, Offset: math.MaxUint64, Length: math.MaxUint32}.Append(nil))
	}
	f.Fuzz(func(t *testing.T, requests []byte) {
		play(t, append(fullHandshake(), requests...))
		play(t, append(nbdproto.AppendOption([]byte{0, 0, 0, 1}, nbdproto.OptGo, goData(exportName)), requests...))
	})
}
