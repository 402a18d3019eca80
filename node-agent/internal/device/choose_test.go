package device

import (
	"errors"
	"testing"
)

func TestAutoNeverChoosesAnNBDThatCanHang(t *testing.T) {
	withoutFUSE := func(name string) error {
		if name == frontEndFUSE {
			return errors.New("no fuse")
		}
		return nil
	}
	if name, err := choose(frontEndAuto, true, withoutFUSE); !errors.Is(err, errNBDCanHang) {
		t.Errorf("auto on a new kernel chose %q: %v", name, err)
	}
	if name, err := choose(frontEndAuto, false, withoutFUSE); name != frontEndNBD {
		t.Errorf("auto on an old kernel chose %q: %v", name, err)
	}
	if name, err := choose(frontEndNBD, true, withoutFUSE); name != frontEndNBD {
		t.Errorf("an explicit nbd chose %q: %v", name, err)
	}
}
