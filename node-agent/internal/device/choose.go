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
	candidates := []string{m.options.FrontEnd}
	if m.options.FrontEnd == frontEndAuto {
		// An nbd that shows guests' partitions to the host is the last resort.
		candidates = []string{frontEndFUSE, frontEndNBD}
		if kernelnbd.LeavesPartitionsAlone() {
			candidates = []string{frontEndNBD, frontEndFUSE}
		}
	}
	var refusals []error
	for _, name := range candidates {
		err := m.frontEnds[name].Check()
		if err == nil {
			return name, nil
		}
		refusals = append(refusals, fmt.Errorf("this node cannot use the %s front end: %w", name, err))
	}
	return "", errors.Join(refusals...)
}
