package nbd

import (
	"errors"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

// request is one slot of a connection's window. It is reused, so the steady state allocates nothing.
type request struct {
	header nbdproto.Request
	cost   int64 // bytes charged to the window
	io     blockio.Request
	err    error
	// done is the slot's blockio.Request.Done, made once.
	done func(*blockio.Request, error)
}

// badRequest is the client's fault. The device never sees such a request.
type badRequest struct {
	errno  nbdproto.Errno
	reason string
}

func (b *badRequest) Error() string { return b.reason }

var (
	errUnknownCommand = &badRequest{nbdproto.EINVAL, "unknown command"}
	errNoContext      = &badRequest{nbdproto.EINVAL, "block status was not negotiated"}
	errUnknownFlag    = &badRequest{nbdproto.EINVAL, "flag does not apply to the command"}
	errFlushRange     = &badRequest{nbdproto.EINVAL, "a flush takes no range"}
	errEmpty          = &badRequest{nbdproto.EINVAL, "empty range"}
	errUnaligned      = &badRequest{nbdproto.EINVAL, "range is not aligned to 512 bytes"}
	errOversized      = &badRequest{nbdproto.EINVAL, "transfer is larger than 32 MiB: split it"}
	errPastEnd        = &badRequest{nbdproto.EINVAL, "range is past the end of the volume"}
	errWritePastEnd   = &badRequest{nbdproto.ENOSPC, "write is past the end of the volume"}
)

// check returns the operation that h asks for, or a *badRequest.
func (t *terms) check(h nbdproto.Request) (blockio.Op, error) {
	var op blockio.Op
	allowed := uint16(nbdproto.CmdFlagFUA) // the protocol allows it on every command
	pastEnd := errPastEnd
	switch h.Command {
	case nbdproto.CmdRead:
		op = blockio.Read
		if t.structured {
			allowed |= nbdproto.CmdFlagDF // we never fragment
		}
	case nbdproto.CmdWrite:
		op, pastEnd = blockio.Write, errWritePastEnd
	case nbdproto.CmdFlush:
		op = blockio.Flush
	case nbdproto.CmdTrim:
		op = blockio.Zero
	case nbdproto.CmdWriteZeroes:
		// Zeroing is always fast. NO_HOLE asks for space to be set aside, which
		// means nothing to a log: every later write takes new space.
		op, pastEnd = blockio.Zero, errWritePastEnd
		allowed |= nbdproto.CmdFlagNoHole | nbdproto.CmdFlagFastZero
	case nbdproto.CmdBlockStatus:
		if !t.blockStatus {
			return 0, errNoContext
		}
		op = blockio.Status
		allowed |= nbdproto.CmdFlagReqOne
	default:
		return 0, errUnknownCommand
	}

	size, length := uint64(t.device.Size()), uint64(h.Length)
	switch {
	case h.Flags&^allowed != 0:
		return 0, errUnknownFlag
	case op == blockio.Flush:
		if h.Offset != 0 || length != 0 {
			return 0, errFlushRange
		}
	case length == 0:
		return 0, errEmpty
	case (h.Offset|length)%blockio.SectorSize != 0:
		return 0, errUnaligned
	case (op == blockio.Read || op == blockio.Write) && length > blockio.MaxTransfer:
		return 0, errOversized
	case h.Offset > size || length > size-h.Offset:
		return 0, pastEnd
	}
	return op, nil
}

// errnoOf translates the outcome of a request.
func errnoOf(err error) nbdproto.Errno {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, blockio.ErrNoSpace):
		return nbdproto.ENOSPC
	case errors.Is(err, blockio.ErrReadOnly):
		return nbdproto.EPERM
	case errors.Is(err, blockio.ErrShutdown):
		return nbdproto.ESHUTDOWN
	}
	if bad, ok := errors.AsType[*badRequest](err); ok {
		return bad.errno
	}
	return nbdproto.EIO
}
