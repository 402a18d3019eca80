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
)

const cgroupRoot = "/sys/fs/cgroup"

// cgroup is the cluster's place in one hierarchy.
type cgroup struct {
	home, path string // this process's cgroup, and the cluster's
}

// cgroups become the root of the cluster's cgroup namespace, so that all that
// the container runtimes make is under them.
type cgroups []cgroup

func planCgroups(name string) (cgroups, error) {
	mounts, err := readMounts()
	if err != nil {
		return nil, err
	}
	own, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var groups cgroups
	for line := range strings.Lines(string(own)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		controller, _, _ := strings.Cut(fields[1], ",")
		for _, m := range mounts {
			home := filepath.Join(m.path, fields[2])
			switch {
			case m.kind == "cgroup" && slices.Contains(strings.Split(m.option, ","), controller):
				groups = append(groups, cgroup{home, filepath.Join(home, name)})
			case m.kind == "cgroup2" && controller == "":
				// Here a cgroup with processes in it cannot pass controllers on.
				groups = append(groups, cgroup{home, filepath.Join(m.path, name)})
			}
		}
	}
	return groups, nil
}

// within makes the cgroups, and calls start with this process in them.
func (groups cgroups) within(start func() error) (err error) {
	for _, group := range groups {
		if err := os.MkdirAll(group.path, 0o755); err != nil {
			return err
		}
		for _, name := range []string{"cpuset.cpus", "cpuset.mems"} {
			if value, err := os.ReadFile(filepath.Join(filepath.Dir(group.path), name)); err == nil {
				if err := os.WriteFile(filepath.Join(group.path, name), value, 0); err != nil {
					return err
				}
			}
		}
		if err := joinCgroup(group.path); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, joinCgroup(group.home)) }()
	}
	return start()
}

func joinCgroup(path string) error {
	return os.WriteFile(filepath.Join(path, "cgroup.procs"), []byte("0"), 0)
}

func (groups cgroups) remove() error {
	var errs []error
	for _, group := range groups {
		var folders []string
		_ = filepath.WalkDir(group.path, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				folders = append(folders, path)
			}
			return nil
		})
		for _, folder := range slices.Backward(folders) {
			errs = append(errs, retry(func() error { return os.Remove(folder) }))
		}
	}
	return errors.Join(errs...)
}

// remountCgroups replaces the host's view of each hierarchy with the namespace's.
func remountCgroups(inherited []mountEntry) error {
	if err := unix.Unmount(cgroupRoot, unix.MNT_DETACH); err != nil {
		return fmt.Errorf("unmount %s: %w", cgroupRoot, err)
	}
	for _, m := range inherited {
		if m.path != cgroupRoot && filepath.Dir(m.path) != cgroupRoot {
			continue
		}
		if err := os.MkdirAll(m.path, 0o755); err != nil {
			return err
		}
		options := strings.Split(m.option, ",")
		options = slices.DeleteFunc(options, func(o string) bool { return o == "ro" || strings.HasPrefix(o, "release_agent=") })
		if err := mount(m.kind, m.path, m.kind, 0, strings.Join(options, ",")); err != nil {
			return err
		}
		if m.kind == "cgroup2" {
			leaf := filepath.Join(m.path, "init")
			if err := errors.Join(os.Mkdir(leaf, 0o755), joinCgroup(leaf)); err != nil {
				return err
			}
		}
	}
	return nil
}
