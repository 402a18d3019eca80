package device

import (
	"errors"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/device/kernelnbd"
)

const (
	frontEndAuto = "auto"
	frontEndNBD  = "nbd"
	frontEndFUSE = "fuse"
)

// choose names the front end for a new device.
func (m *Manager) choose() (string, error) {
	return choose(m.options.FrontEnd, kernelnbd.CanHang(), func(name string) error { return m.frontEnds[name].Check() })
}

var errNBDCanHang = errors.New("on this kernel, an agent that is killed while a device grows hangs the node: " +
	"load the fuse and loop modules, or accept that by setting the front end to nbd")

func choose(setting string, nbdCanHang bool, check func(name string) error) (string, error) {
	candidates := []string{setting}
	if setting == frontEndAuto {
		// The kernels whose nbd can hang are those whose FUSE will do.
		candidates = []string{frontEndFUSE, frontEndNBD}
	}
	var refusals []error
	for _, name := range candidates {
		err := errNBDCanHang
		if name == setting || name != frontEndNBD || !nbdCanHang {
			err = check(name)
		}
		if err == nil {
			return name, nil
		}
		refusals = append(refusals, fmt.Errorf("this node cannot use the %s front end: %w", name, err))
	}
	return "", errors.Join(refusals...)
}
