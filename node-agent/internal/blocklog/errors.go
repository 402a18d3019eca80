package blocklog

import (
	"errors"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

var (
	// ErrNoSpace means that the call changed nothing and can be tried again later.
	ErrNoSpace = disk.ErrNoSpace
	// ErrCorrupt means that stored bytes are damaged. If the error is a
	// *CorruptError, one block is, and Repair or Mend replaces it. Otherwise the log's own
	// structures are, and the copy has to be rebuilt from another.
	ErrCorrupt = errors.New("log is corrupt")
	// ErrFailed means that the log no longer knows what its disk holds. Close
	// it. Opening it again finds out, and may lose batches that were not synced.
	ErrFailed = errors.New("log has failed")
	// ErrClosed means that Close was called.
	ErrClosed = errors.New("log is closed")
	// ErrNotExist means that there is no such log, pin or version of a block.
	ErrNotExist = errors.New("does not exist")
	// ErrExist means that Create found a log of that name.
	ErrExist = errors.New("already exists")
	// ErrMismatch means that Repair or Mend was given something other than the block.
	ErrMismatch = errors.New("not the block that the log holds")
	// ErrUnsupported means that a newer release wrote the log. It is untouched.
	ErrUnsupported = errors.New("log format is not supported")
	// ErrInvalid means that the call makes no sense, and changed nothing.
	ErrInvalid = errors.New("invalid request")
)

// CorruptError reports a block that fails its checksum or cannot be read.
type CorruptError struct {
	Block Block
	Stamp Seq
}

func (e *CorruptError) Error() string {
	return fmt.Sprintf("block %d with stamp %d is corrupt", e.Block, e.Stamp)
}

// Unwrap returns ErrCorrupt.
func (e *CorruptError) Unwrap() error { return ErrCorrupt }

// UnfetchedError reports a run that starts and ends with a block whose contents
// are still at the volume's source.
type UnfetchedError struct {
	Block, Count Block
}

func (e *UnfetchedError) Error() string { return fmt.Sprintf("block %d is not fetched yet", e.Block) }

// outOfSpace tells a refused write, which is harmless, from a sync that failed
// for lack of space, which is not.
func outOfSpace(err error) bool {
	return errors.Is(err, ErrNoSpace) && !errors.Is(err, disk.ErrSync)
}

// failure is the error that poisons a log. It hides its cause from errors.Is,
// so that nobody takes it for ErrNoSpace and carries on, unless that is damage.
func failure(cause error) error {
	if errors.Is(cause, ErrCorrupt) {
		return fmt.Errorf("%w: %w", ErrFailed, cause)
	}
	return fmt.Errorf("%w: %s", ErrFailed, cause.Error())
}

func failedIfSync(err error) error {
	if errors.Is(err, disk.ErrSync) {
		return failure(err)
	}
	return err
}
