package fuseloop

import (
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

const volumeBytes = 1 << 30

// nullVolume completes every request at once.
type nullVolume struct{}

func (nullVolume) Size() int64 { return volumeBytes }
func (nullVolume) Close()      {}

func (nullVolume) Submit(r *blockio.Request) {
	r.Data.Release()
	if r.Op == blockio.Read {
		r.Data = buffer.Get(int(r.Length))
	}
	r.Done(r, nil)
}

func encode(op opcode, offset uint64, length int) []byte {
	packet := make([]byte, headSize)
	if op == opWrite {
		packet = make([]byte, headSize+length)
	}
	native.PutUint32(packet[0:], uint32(len(packet)))
	native.PutUint32(packet[4:], uint32(op))
	native.PutUint64(packet[8:], 2)
	native.PutUint64(packet[inHeaderSize+8:], offset)
	native.PutUint64(packet[inHeaderSize+16:], uint64(length))
	return packet
}

// fakeKernel serves one end of a packet socket. It returns a function that sends
// a request from the other, and gives the reply's errno and the size of its body.
func fakeKernel(t *testing.T) func(packet []byte) (unix.Errno, int) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil || unix.SetNonblock(pair[1], true) != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan error, 1)
	go func() { result <- newServer(pair[1], nullVolume{}, slog.New(slog.DiscardHandler)).run(ctx) }()
	t.Cleanup(func() {
		cancel()
		if err := <-result; err != nil {
			t.Error(err)
		}
		unix.Close(pair[0])
	})
	reply := make([]byte, 8192)
	return func(packet []byte) (unix.Errno, int) {
		if _, err := unix.Write(pair[0], packet); err != nil {
			t.Fatal(err)
		}
		n, err := unix.Read(pair[0], reply)
		if err != nil || int(native.Uint32(reply)) != n {
			t.Fatalf("a reply of %d bytes: %v", n, err)
		}
		return unix.Errno(-int32(native.Uint32(reply[4:]))), n - outHeaderSize
	}
}

func TestBadRequestsFailAlone(t *testing.T) {
	ask := fakeKernel(t)
	short := encode(opWrite, 0, 512)
	native.PutUint32(short[inHeaderSize+16:], 1024)
	for name, packet := range map[string][]byte{
		"unaligned":    encode(opRead, 1, 512),
		"empty":        encode(opWrite, 0, 0),
		"past the end": encode(opRead, volumeBytes-512, 1024),
		"overflowing":  encode(opRead, 1<<64-512, 1024),
		"oversized":    encode(opRead, 0, 2*maxTransfer),
		"short":        short,
		"allocation":   encode(opFallocate, 0, 4096),
	} {
		if errno, size := ask(packet); errno != unix.EIO || size != 0 {
			t.Errorf("%s: got %v and %d bytes", name, errno, size)
		}
	}
	if errno, size := ask(encode(opRead, volumeBytes-4096, 4096)); errno != 0 || size != 4096 {
		t.Errorf("a good read got %v and %d bytes", errno, size)
	}
}

func TestIOAllocatesNothing(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Log("the race detector makes pools drop buffers, so allocations are not counted")
		return
	}
	ask := fakeKernel(t)
	for _, op := range []opcode{opRead, opWrite, opFsync} {
		packet := encode(op, 0, 4096)
		if allocations := testing.AllocsPerRun(1000, func() { ask(packet) }); allocations > 0 {
			t.Errorf("opcode %d allocates %v times", op, allocations)
		}
	}
}

func TestKernelWithoutResendIsRefused(t *testing.T) {
	offer := func(flags uint64) []byte {
		body := make([]byte, 64)
		native.PutUint32(body[0:], majorVersion)
		native.PutUint32(body[12:], uint32(flags))
		native.PutUint32(body[16:], uint32(flags>>32))
		return body
	}
	if _, err := negotiate(offer(initFlags | hasResend)); err != nil {
		t.Error(err)
	}
	for _, old := range [][]byte{offer(initFlags), offer(initFlags)[:16]} {
		if _, err := negotiate(old); !errors.Is(err, errNoResend) {
			t.Errorf("an old kernel got %v", err)
		}
	}
}

func FuzzRequest(f *testing.F) {
	for _, op := range []opcode{opRead, opWrite, opFallocate, opFsync, opLookup, opInit, opInterrupt} {
		f.Add(encode(op, 4096, 512))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		var head [headSize]byte
		copy(head[:], packet)
		r, err := parse(&head, len(packet))
		if err != nil {
			return
		}
		_, _ = negotiate(packet[inHeaderSize:])
		op := r.operation()
		if op == 0 {
			r.answer(volumeBytes)
		}
		if op == 0 || op == blockio.Flush || !r.allowed(volumeBytes) {
			return
		}
		offset, length := int64(r.offset), int64(r.length)
		if offset < 0 || length <= 0 || offset > volumeBytes-length || (offset|length)%blockio.SectorSize != 0 ||
			op != blockio.Zero && length > maxTransfer || op == blockio.Write && length != int64(len(packet)-headSize) {
			t.Fatalf("%+v would reach the volume", r)
		}
	})
}
