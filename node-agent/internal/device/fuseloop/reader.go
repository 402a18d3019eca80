package fuseloop

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/device/descriptor"
	"github.com/godwit-storage/godwit/node-agent/internal/device/frontend"
)

// reader takes requests from a connection.
type reader struct {
	fd   int
	head [headSize]byte
	// rest receives what follows head.
	rest   *buffer.Buffer
	header [outHeaderSize]byte
}

// run passes I/O to submit and answers all other requests, until ctx ends. It
// closes the descriptor after finish has returned.
func (r *reader) run(ctx context.Context, size func() int64, submit func(request) error, finish func()) error {
	file := os.NewFile(uintptr(r.fd), devicePath)
	defer file.Close()
	defer finish()
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = file.SetReadDeadline(time.Now()) })()
	r.renew()

	var failure error
	err = raw.Read(func(uintptr) bool {
		for failure == nil && ctx.Err() == nil {
			switch total, err := unix.Readv(r.fd, [][]byte{r.head[:], r.rest.B}); err {
			case nil:
				failure = r.dispatch(total, size, submit)
			case unix.EAGAIN:
				return false
			case unix.EINTR:
			case unix.ENODEV:
				failure = frontend.ErrLost
			default:
				failure = fmt.Errorf("read a FUSE request: %w", err)
			}
		}
		return true
	})
	switch {
	case ctx.Err() != nil:
		return nil
	case descriptor.Ended(r.fd):
		return frontend.ErrLost
	}
	return errors.Join(failure, err)
}

func (r *reader) dispatch(total int, size func() int64, submit func(request) error) error {
	request, err := parse(&r.head, total)
	switch {
	case err != nil && request.unique == 0:
		return err
	case err != nil:
		return r.reply(request, unix.EIO, nil)
	case request.operation() != 0:
		return submit(request)
	default:
		if body, errno, wanted := request.answer(size()); wanted {
			return r.reply(request, errno, body)
		}
	}
	return nil
}

func (r *reader) reply(to request, errno unix.Errno, body []byte) error {
	// ENOENT says that the connection is ending, which the next read reports.
	if err := send(r.fd, &r.header, to.unique, -int32(errno), body); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("answer FUSE request %d: %w", to.opcode, err)
	}
	return nil
}

// payload gives up the data of the write that was just read. A small one is
// copied, since the volume may keep it for long and counts only its length.
func (r *reader) payload(length int) *buffer.Buffer {
	if length <= maxTransfer/2 {
		data := buffer.Get(length)
		copy(data.B, r.rest.B)
		return data
	}
	data := r.rest
	data.B = data.B[:length]
	r.renew()
	return data
}

// renew gets a buffer and faults it in. If the kernel meets an absent page while
// this process is being killed, it fails the request instead of keeping it.
func (r *reader) renew() {
	r.rest = buffer.Get(maxTransfer)
	for i := 0; i < maxTransfer; i += blockSize {
		r.rest.B[i] = 0
	}
	r.rest.B[maxTransfer-1], r.head[0], r.head[headSize-1] = 0, 0, 0
}
