package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Node is a host, and the chart's values for it. The folders are named as on the host.
type Node struct {
	// Root is where the host's file system is seen, with its /proc, /sys and /dev.
	Root                        string
	DataDir, KubeletDir, RunDir string
	// FrontEnd is auto, nbd or fuse.
	FrontEnd string
	// InPod says that Root is a container's, so that the host's settings are out of sight.
	InPod bool
}

const (
	fromTheHost = "Run this on the host, or with the host's / mounted and named by --root."
	asRoot      = "Run this as root."
)

// Check writes only to a file in the data folder, which it has already unlinked.
func (n Node) Check() (*Report, error) {
	release, err := n.read("/proc/sys/kernel/osrelease")
	if err != nil {
		return nil, fmt.Errorf("%s is not the root of a running host: %w", n.Root, err)
	}
	driver := "nbd"
	if n.FrontEnd == "fuse" || n.FrontEnd == "auto" && resendsFUSE(release) {
		driver = "loop"
	}
	r := &Report{}
	r.add("kernel", n.kernel(release, driver)...)
	n.checkFolders(r)
	r.add("holders", n.holders())
	for _, check := range []struct {
		name string
		run  func(driver string) verdict
	}{{"lvm", n.lvm}, {"multipath", n.multipath}, {"runtime", func(string) verdict { return n.runtime() }}} {
		if n.InPod {
			r.add(check.name, skipped(fromTheHost, "A pod does not see the host's /etc."))
		} else {
			r.add(check.name, check.run(driver))
		}
	}
	return r, nil
}

// resolve follows a path's links as the host would, which takes absolute ones from its own root.
func (n Node) resolve(path string) string {
	const mostLinks = 40
	done, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(done, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(filepath.Join(n.Root, next))
		if err != nil || links == mostLinks {
			done = next
			continue
		}
		if links++; filepath.IsAbs(target) {
			done = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return done
}

// local returns the name under which this process finds a path of the host.
func (n Node) local(path string) string { return filepath.Join(n.Root, n.resolve(path)) }

func (n Node) read(path string) (string, error) {
	text, err := os.ReadFile(n.local(path))
	return strings.TrimRight(string(text), "\n"), err
}

// readIfAny takes a file that does not exist for an empty one.
func (n Node) readIfAny(path string) (string, error) {
	text, err := n.read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return text, err
}

func (n Node) has(paths ...string) bool {
	for _, path := range paths {
		if _, err := os.Stat(n.local(path)); !errors.Is(err, fs.ErrNotExist) {
			return true
		}
	}
	return false
}

// list returns the paths in a folder that end so, or none if it cannot be read.
func (n Node) list(folder, suffix string) (paths []string) {
	entries, _ := os.ReadDir(n.local(folder))
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), suffix) {
			paths = append(paths, filepath.Join(folder, entry.Name()))
		}
	}
	return paths
}

// nonZero reports whether a setting of the kernel exists and is not 0.
func (n Node) nonZero(path string) bool {
	value, err := n.read(path)
	return err == nil && value != "0"
}

func load(module string) string {
	return fmt.Sprintf("echo %s > /etc/modules-load.d/%[1]s.conf && modprobe %[1]s", module)
}

func (n Node) kernel(release, driver string) (verdicts []verdict) {
	noScan := fmt.Sprintf("echo 'options %s max_part=0' > /etc/modprobe.d/%[1]s.conf", driver)
	if driver == "nbd" {
		if !n.has("/sys/module/nbd") {
			return []verdict{failed(noScan+" && "+load("nbd"), "Linux %s needs the nbd module, which is not loaded.", release)}
		}
		if resendsFUSE(release) {
			verdicts = append(verdicts, warning("Set agent.frontEnd to auto.", "From Linux 6.9, nbd can hang if the agent dies while a device grows."))
		}
	} else {
		for _, module := range [][2]string{{"fuse", "/dev/fuse"}, {"loop", "/dev/loop-control"}} {
			if !n.has(module[1]) {
				verdicts = append(verdicts, failed(load(module[0]), "There is no %s.", module[1]))
			}
		}
		if !resendsFUSE(release) {
			verdicts = append(verdicts, failed("Upgrade the kernel, or set agent.frontEnd to auto.", "The FUSE front end needs Linux 6.9, and this is %s.", release))
		}
		for _, name := range []string{"default_request_timeout", "max_request_timeout"} {
			if n.nonZero("/proc/sys/fs/fuse/" + name) {
				verdicts = append(verdicts, failed("Take it out of /etc/sysctl.d, and run: sysctl -w fs.fuse."+name+"=0", "fs.fuse.%s would break a device whose I/O waits.", name))
			}
		}
	}
	if n.nonZero("/sys/module/" + driver + "/parameters/max_part") {
		verdicts = append(verdicts, warning("Run this, and reboot: "+noScan, "The host scans the guests' %s devices for partitions.", driver))
	}
	if verdicts == nil {
		return []verdict{ok("Linux %s has what %s devices need.", release, driver)}
	}
	return verdicts
}

// holders looks for volumes that the host has seized already.
func (n Node) holders() verdict {
	devices := n.list("/sys/block", "")
	if len(devices) == 0 {
		return skipped(fromTheHost, "No block device can be seen in /sys/block.")
	}
	var held []string
	for _, device := range devices {
		// Each driver has only one of the two.
		file, _ := n.read(device + "/loop/backing_file")
		backend, _ := n.read(device + "/backend")
		if !strings.HasPrefix(filepath.Base(file+backend), "godwit.") {
			continue
		}
		for _, part := range append(n.list(device, ""), device) {
			for _, holder := range n.list(part+"/holders", "") {
				held = append(held, filepath.Base(part)+" by "+filepath.Base(holder))
			}
		}
	}
	if len(held) > 0 {
		return failed("See what the holder is with lsblk, and release it with vgchange -an, multipath -f or mdadm --stop. Then mend the host's filters.",
			"The host holds guests' disks, which cannot be detached: %s.", some(held))
	}
	return ok("The host holds no volume's device.")
}

var deviceOwnership = regexp.MustCompile(`(?m)^\s*device_ownership_from_security_context\s*=\s*true\b`)

func (n Node) runtime() verdict {
	files := []string{"/etc/containerd/config.toml", "/etc/crio/crio.conf", "/var/lib/rancher/k3s/agent/etc/containerd/config.toml", "/var/lib/rancher/rke2/agent/etc/containerd/config.toml"}
	for _, file := range slices.Concat(files, n.list("/etc/containerd/conf.d", ".toml"), n.list("/etc/crio/crio.conf.d", "")) {
		if text, err := n.readIfAny(file); err != nil {
			return skipped(asRoot, "%v.", err)
		} else if deviceOwnership.MatchString(text) {
			return ok("%s lets pods that are not root open block claims.", file)
		}
	}
	return warning("Set device_ownership_from_security_context = true for containerd or CRI-O, and restart it.",
		"No usual file of the container runtime lets pods that are not root, such as CDI's importer, open block claims.")
}
