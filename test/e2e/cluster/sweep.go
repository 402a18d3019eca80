package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

const fuseConnections = "/sys/fs/fuse/connections"

// sweep undoes what the end of the namespaces would not: loop devices belong to
// the whole machine, and a process that waits for a FUSE server cannot be killed.
// It touches only devices that the cluster's agents and kubelets have made.
func sweep(dir layout.Dir) error {
	if err := mount("fusectl", fuseConnections, "fusectl", 0, ""); err != nil && !errors.Is(err, unix.EBUSY) {
		return err
	}
	// A kubelet locks each block volume with a loop device on a file in its folder.
	errs := []error{detachLoops(func(backing string) bool { return strings.HasPrefix(backing, dir.KubeletDir()+"/") }, false)}

	// An agent records a device under the name of its backing file, before it makes it.
	var labels []string
	for _, node := range layout.Nodes {
		pid, err := os.ReadFile(dir.PID(node))
		errs = append(errs, err)
		records, _ := os.ReadDir(filepath.Join("/proc", string(pid), "root", dir.RunDir(), "devices"))
		for _, record := range records {
			labels = append(labels, record.Name())
		}
	}
	errs = append(errs, detachLoops(func(backing string) bool { return slices.Contains(labels, filepath.Base(backing)) }, true))
	return errors.Join(errs...)
}

func detachLoops(ours func(backing string) bool, onFUSE bool) error {
	loops, err := filepath.Glob("/sys/block/loop*")
	errs := []error{err}
	for _, loop := range loops {
		isOurs := func() bool {
			backing, err := os.ReadFile(loop + "/loop/backing_file")
			return err == nil && ours(strings.TrimSpace(string(backing)))
		}
		if !isOurs() {
			continue
		}
		device, err := os.Open("/dev/" + filepath.Base(loop))
		if err == nil {
			// Now that it is open, its number cannot pass to another program.
			if isOurs() {
				err = detach(int(device.Fd()), onFUSE)
			}
			device.Close()
		}
		if err != nil && !errors.Is(err, unix.ENXIO) {
			errs = append(errs, fmt.Errorf("detach %s: %w", filepath.Base(loop), err))
		}
	}
	return errors.Join(errs...)
}

// detach has a loop device freed when its last user closes it.
func detach(device int, onFUSE bool) error {
	if onFUSE {
		// This fails if the connection has already ended.
		if status, err := unix.IoctlLoopGetStatus64(device); err == nil {
			err := os.WriteFile(fmt.Sprintf("%s/%d/abort", fuseConnections, unix.Minor(status.Device)), []byte("1"), 0)
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return unix.IoctlSetInt(device, unix.LOOP_CLR_FD, 0)
}
