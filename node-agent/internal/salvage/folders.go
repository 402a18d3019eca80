package salvage

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
)

// poolName is the folder, in a node's data folder, that holds its copies.
const poolName = "volumes"

func isID(name string) bool {
	id, err := uuid.Parse(name)
	return err == nil && id.String() == name
}

// find returns the folders of the copies that the options name, each once.
func find(o Options) (found []string, err error) {
	for _, folder := range o.Folders {
		dirs, err := copiesIn(folder)
		if err != nil {
			return nil, err
		}
		for _, dir := range dirs {
			if !slices.Contains(found, dir) {
				found = append(found, dir)
			}
		}
	}
	if o.Volume == "" {
		return found, nil
	}
	// By way of IDs, so that a copy whose label is lost is found with the others.
	ids, wanted := map[string]string{}, map[string]bool{o.Volume: true}
	for _, dir := range found {
		label, _ := replica.ReadLabel(disk.ReadOnly, dir)
		if ids[dir] = volumeID(dir, label); label.Volume == o.Volume {
			wanted[ids[dir]] = true
		}
	}
	if found = slices.DeleteFunc(found, func(dir string) bool { return !wanted[ids[dir]] }); len(found) == 0 {
		return nil, fmt.Errorf("no copy is of the volume %q: give NAMESPACE/NAME or an ID, as godwit inspect lists them", o.Volume)
	}
	return found, nil
}

// copiesIn takes a copy, a pool or a data folder.
func copiesIn(folder string) (dirs []string, err error) {
	dir, err := filepath.Abs(folder)
	if err != nil {
		return nil, err
	}
	entries, err := disk.ReadOnly.List(dir)
	if err != nil {
		return nil, err
	}
	if blocklog.IsLog(entries) {
		return []string{dir}, nil
	}
	if slices.ContainsFunc(entries, func(e disk.Entry) bool { return e.Name == poolName }) {
		return copiesIn(filepath.Join(folder, poolName))
	}
	for _, e := range entries {
		// The pool's own entries start with a dot, copies on their way out among them.
		inside, _ := disk.ReadOnly.List(filepath.Join(dir, e.Name))
		if isID(e.Name) || !strings.HasPrefix(e.Name, ".") && blocklog.IsLog(inside) {
			dirs = append(dirs, filepath.Join(dir, e.Name))
		}
	}
	if len(dirs) == 0 && filepath.Base(dir) != poolName {
		return nil, fmt.Errorf("%s holds no copy of a volume: name an agent's --data-dir, or a folder in its %s", folder, poolName)
	}
	return dirs, nil
}

// excludeAgent shares the lock on a copy's data folder, which an agent takes for
// itself alone. A copy that was taken out of its data folder has no agent.
func excludeAgent(dir string) (release func(), inUse bool) {
	resolved, _ := filepath.EvalSymlinks(dir)
	for _, pool := range []string{filepath.Dir(dir), filepath.Dir(resolved)} {
		if filepath.Base(pool) != poolName {
			continue
		}
		if lock, err := os.Open(filepath.Dir(pool)); err == nil {
			err = unix.Flock(int(lock.Fd()), unix.LOCK_SH|unix.LOCK_NB)
			return func() { lock.Close() }, errors.Is(err, unix.EWOULDBLOCK)
		}
	}
	return func() {}, false
}

// thisBoot is empty if it is not known, which makes every open copy suspect.
func thisBoot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(bytes.TrimSpace(id))
}
