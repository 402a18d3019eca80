package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// mountEntry is a line of a mountinfo file.
type mountEntry struct {
	major                    int
	root, path, kind, option string
}

func (m mountEntry) isFUSE() bool { return strings.HasPrefix(m.kind, "fuse") && m.kind != "fusectl" }

const loopMajor = 7

func readMounts() ([]mountEntry, error) {
	content, err := os.ReadFile("/proc/self/mountinfo")
	var mounts []mountEntry
	for line := range strings.Lines(string(content)) {
		fields := strings.Fields(line)
		m := mountEntry{root: fields[3], path: fields[4], kind: fields[slices.Index(fields, "-")+1], option: fields[len(fields)-1]}
		if _, err := fmt.Sscanf(fields[2], "%d:", &m.major); err != nil {
			return nil, fmt.Errorf("parse the mount %q: %w", line, err)
		}
		mounts = append(mounts, m)
	}
	return mounts, err
}

func mount(source, target, kind string, flags uintptr, options string) error {
	if err := unix.Mount(source, target, kind, flags, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}

// kubeletSysctls are set by every kubelet, for the whole machine, unless they
// already read like this.
var kubeletSysctls = map[string]string{
	"vm/overcommit_memory":      "1",
	"vm/panic_on_oom":           "0",
	"kernel/panic":              "10",
	"kernel/panic_on_oops":      "1",
	"kernel/keys/root_maxkeys":  "1000000",
	"kernel/keys/root_maxbytes": "25000000",
}

// isolateMounts turns a copy of the host's mounts into the cluster's own.
func isolateMounts() error {
	if err := mount("none", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	if err := mount("proc", "/proc", "proc", 0, ""); err != nil {
		return err
	}
	inherited, err := readMounts()
	if err != nil {
		return err
	}
	// These copies would keep other programs' devices busy.
	for _, m := range slices.Backward(inherited) {
		if m.isFUSE() || m.major == loopMajor || strings.HasPrefix(m.root, "/loop") {
			_ = unix.Unmount(m.path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
		}
	}
	if err := remountCgroups(inherited); err != nil {
		return err
	}
	if err := mount("tmpfs", "/run", "tmpfs", 0, "mode=755"); err != nil {
		return err
	}
	for name, value := range kubeletSysctls {
		standIn := "/run/" + strings.ReplaceAll(name, "/", ".")
		if err := os.WriteFile(standIn, []byte(value+"\n"), 0o600); err != nil {
			return err
		}
		if err := mount(standIn, "/proc/sys/"+name, "", unix.MS_BIND, ""); err != nil {
			return err
		}
	}
	return nil
}
