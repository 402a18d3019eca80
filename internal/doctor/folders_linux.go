package doctor

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"k8s.io/mount-utils"
)

const (
	syncTrials = 15
	// No disk answers a flush as soon as syncTooFast.
	syncTooFast = 10 * time.Microsecond
	syncSlow    = 50 * time.Millisecond

	otherDataDir = "Set nodes.dataDir in the chart to a folder on a local ext4 or XFS file system, before the node has copies."
)

var mountEscaper = strings.NewReplacer(`\`, `\134`, " ", `\040`, "\t", `\011`, "\n", `\012`)

func (n Node) checkFolders(r *Report) {
	// The first process has the host's own view, whatever this one's is.
	mounts, err := mount.ParseMountInfo(n.local("/proc/1/mountinfo"))
	if err != nil {
		r.add("mounts", skipped(asRoot, "The host's mounts cannot be read: %v.", err))
	} else {
		r.add("data-folder", n.dataFileSystem(n.mountOf(mounts, n.DataDir)))
		r.add("kubelet-folder", n.kubeletFolder(n.mountOf(mounts, n.KubeletDir)))
		r.add("run-folder", n.runFolder(n.mountOf(mounts, n.RunDir)))
	}
	// Before the agent has made its folder, the nearest one above stands in.
	folder := n.resolve(n.DataDir)
	for folder != "/" && !n.has(folder) {
		folder = filepath.Dir(folder)
	}
	r.add("space", space(n.local(folder)))
	r.add("fsync", syncs(n.local(folder)))
}

// mountOf returns the mount that holds a path: the deepest, and of those the last.
func (n Node) mountOf(mounts []mount.MountInfo, path string) (holder mount.MountInfo) {
	path = mountEscaper.Replace(n.resolve(path))
	for _, m := range mounts {
		if mount.PathWithinBase(path, m.MountPoint) && len(m.MountPoint) >= len(holder.MountPoint) {
			holder = m
		}
	}
	return holder
}

func inMemory(m mount.MountInfo) bool { return m.FsType == "tmpfs" || m.FsType == "ramfs" }

func (n Node) dataFileSystem(m mount.MountInfo) verdict {
	has := func(option string) bool {
		return slices.Contains(m.MountOptions, option) || slices.Contains(m.SuperOptions, option)
	}
	switch {
	case inMemory(m), m.FsType == "overlay", m.FsType == "rootfs":
		return failed(otherDataDir, "%s is on %s, where copies may not outlive a reboot.", n.DataDir, m.FsType)
	case has("ro"):
		return failed("Look for disk errors with dmesg, and mount it for writing.", "%s is on a read-only mount.", n.DataDir)
	case has("nobarrier"), has("barrier=0"):
		return failed("Mount "+m.MountPoint+" without nobarrier and barrier=0.", "%s is mounted without barriers, so a power cut can lose flushed writes.", n.DataDir)
	case m.FsType != "ext4" && m.FsType != "xfs":
		return warning(otherDataDir, "%s is on %s, whose fsync and speed are not known to suit the log.", n.DataDir, cmp.Or(m.FsType, "an unknown file system"))
	}
	return ok("%s is on %s, mounted at %s.", n.DataDir, m.FsType, m.MountPoint)
}

func propagation(m mount.MountInfo, folder string) verdict {
	if slices.ContainsFunc(m.OptionalFields, func(field string) bool { return strings.HasPrefix(field, "shared:") }) {
		return ok("%s is on a shared mount.", folder)
	}
	return failed("Have the host run this at every boot: mount --make-rshared "+m.MountPoint, "%s is not on a shared mount, so pods would not see their volumes.", folder)
}

func (n Node) kubeletFolder(m mount.MountInfo) verdict {
	if !n.has(n.KubeletDir) {
		return failed("Give the kubelet's --root-dir as --kubelet-dir here, and as nodes.kubeletDir in the chart.", "There is no %s.", n.KubeletDir)
	}
	return propagation(m, n.KubeletDir)
}

func (n Node) runFolder(m mount.MountInfo) verdict {
	shared := propagation(m, n.RunDir)
	if shared.result == OK && !inMemory(m) {
		return warning("Set nodes.runDir in the chart to a folder on a tmpfs, such as /run/godwit.", "%s is on %s, so a reboot may not empty it.", n.RunDir, m.FsType)
	}
	return shared
}

func space(folder string) verdict {
	var s unix.Statfs_t
	if err := unix.Statfs(folder, &s); err != nil {
		return skipped(asRoot, "The space of %s cannot be read: %v.", folder, err)
	}
	const gibibyte = 1 << 30
	free, size := float64(s.Bavail)*float64(s.Bsize)/gibibyte, float64(s.Blocks)*float64(s.Bsize)/gibibyte
	if free < 1 || free < size/10 {
		return warning("Free or add space, or move copies to other nodes.", "Only %.1f of %.1f GiB are free.", free, size)
	}
	return ok("%.1f of %.1f GiB are free.", free, size)
}

func syncs(folder string) verdict {
	switch median, err := timeSyncs(folder); {
	case errors.Is(err, fs.ErrPermission):
		return skipped(asRoot, "You may not write to %s.", folder)
	case errors.Is(err, unix.EROFS):
		return skipped("Mount it for writing.", "%s is read-only here.", folder)
	case err != nil:
		return failed("Look for disk errors with dmesg, and check the free space.", "A write and a sync fail: %v.", err)
	case median < syncTooFast:
		return warning("Use a disk that honours flushes. In a VM, do not use the cache mode unsafe.", "A sync takes %v, which is too short to have reached a disk.", median)
	case median > syncSlow:
		return warning("Use a faster disk, or one that is less busy.", "A sync takes %v, and each flush of a guest waits for one.", median.Round(time.Millisecond))
	default:
		return ok("A sync of 4 KiB takes %v.", median.Round(time.Microsecond))
	}
}

func timeSyncs(folder string) (median time.Duration, err error) {
	file, err := os.CreateTemp(folder, ".godwit-doctor-")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return 0, err
	}
	block, times := make([]byte, 4096), make([]time.Duration, syncTrials)
	rand.Read(block)
	for i := range times {
		if _, err := file.Write(block); err != nil {
			return 0, err
		}
		start := time.Now()
		if err := unix.Fdatasync(int(file.Fd())); err != nil {
			return 0, fmt.Errorf("fdatasync in %s: %w", folder, err)
		}
		times[i] = time.Since(start)
	}
	slices.Sort(times)
	return times[syncTrials/2], nil
}
