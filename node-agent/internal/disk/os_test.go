package disk

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

func TestErrnosAreClassified(t *testing.T) {
	for errno, want := range map[unix.Errno]error{unix.ENOSPC: ErrNoSpace, unix.EDQUOT: ErrNoSpace, unix.EIO: ErrMedium} {
		if err := call("write", "f", func() error { return errno }); !errors.Is(err, want) {
			t.Errorf("%v is not %v", err, want)
		}
	}
}
