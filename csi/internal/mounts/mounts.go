// Package mounts puts block devices and their file systems at paths.
//
// Whatever may wait for a device's I/O runs in a child process. This process serves
// that I/O, and a thread of its own that waited for it could outlast a SIGKILL and
// keep the next agent from starting. The children are never killed: they could not
// obey either, and the next call must not start before they have finished.
package mounts

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"

	"golang.org/x/sys/unix"
	mountutils "k8s.io/mount-utils"
)

// ErrWriteOut says that the kernel could not write out its cache, and has given up on it.
var ErrWriteOut = errors.New("cached writes failed")

func run(program string, args ...string) error {
	if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(output))
	}
	return nil
}

// Shows reports whether path is the device, or lies in the file system on it.
func Shows(path, device string) bool {
	var at, node unix.Stat_t
	if unix.Stat(path, &at) != nil || unix.Stat(device, &node) != nil {
		return false
	}
	return at.Dev == node.Rdev || at.Mode&unix.S_IFMT == unix.S_IFBLK && at.Rdev == node.Rdev
}

// Mounted reports whether anything is mounted at path, even a file system that has failed.
func Mounted(path string) bool {
	mounted, err := mountutils.NewWithoutSystemd("").IsMountPoint(path)
	return mounted || mountutils.IsCorruptedMnt(err)
}

// Remove unmounts what is at path and removes the path, if it exists. It removes no
// folder that has files in it.
func Remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return mountutils.CleanupMountPoint(path, mountutils.NewWithoutSystemd(""), true)
}

// BindDevice makes the device appear at target. A bind mount works where the
// folder's file system forbids device nodes, and does not outlast a reboot, after
// which the numbers would mean another volume.
func BindDevice(device, target string) error {
	file, err := os.OpenFile(target, os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	file.Close()
	return bind(device, target)
}

func bind(source, target string) error {
	if err := unix.Mount(source, target, "", unix.MS_BIND, ""); err != nil {
		return fmt.Errorf("bind %s to %s: %w", source, target, err)
	}
	return nil
}

// SetReadOnly makes the kernel refuse writes to a device, or allow them again. The
// setting outlives the device, and would pass to the next with its number.
func SetReadOnly(device string, readOnly bool) error {
	if readOnly {
		return run("blockdev", "--setro", device)
	}
	return run("blockdev", "--setrw", device)
}

// Mount mounts a device's file system at a new folder.
func Mount(device, folder, fsType string, flags []string) error {
	if err := os.Mkdir(folder, 0o700); err != nil {
		return err
	}
	if fsType == "xfs" {
		// A revoked device of the same volume may still be mounted.
		flags = append(slices.Clone(flags), "nouuid")
	}
	return mountutils.NewWithoutSystemd("").Mount(device, folder, fsType, flags)
}

// BindFolder makes the mount at source appear at target, which then has its final
// flags from the start. It must: the host gets a copy of a new mount, but not of a
// later change to it. With readOnly, source becomes read-only too.
func BindFolder(source, target string, readOnly bool) error {
	if readOnly {
		var stat unix.Statfs_t
		if err := unix.Statfs(source, &stat); err != nil {
			return fmt.Errorf("read the flags of %s: %w", source, err)
		}
		kept := uintptr(stat.Flags) & (unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
		if err := unix.Mount("", source, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|kept, ""); err != nil {
			return fmt.Errorf("make %s read-only: %w", source, err)
		}
	}
	if err := os.Mkdir(target, 0o750); err != nil {
		return err
	}
	return bind(source, target)
}

// Grow makes the file system that is mounted at folder fill its device.
func Grow(device, folder, fsType string) error {
	if fsType == "xfs" {
		return run("xfs_growfs", "-d", folder)
	}
	return run("resize2fs", device)
}

// SyncDevice writes out a device's cache and flushes the device.
func SyncDevice(device string) error { return sync(device) }

// SyncFolder does the same for the file system that is mounted at folder.
func SyncFolder(folder string) error { return sync("-f", folder) }

func sync(args ...string) error {
	err := run("sync", args...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return fmt.Errorf("%w: %w", ErrWriteOut, err)
	}
	return err
}
