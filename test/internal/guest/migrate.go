package guest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// MigratingMemory is 8 KiB more than 256 MiB. Before 9.0, QEMU's emulator misses
// stores during a migration if the memory is a multiple of 64 pages, and the
// guest then forgets writes that it has made to its disk.
const MigratingMemory = "262152k"

// Movable is a guest that can move to another QEMU while it runs.
type Movable struct {
	*Guest
	ctx     context.Context
	image   Image
	dir     string
	monitor *Monitor
}

// BootMovable is Boot for a guest that is to migrate.
func (i Image) BootMovable(ctx context.Context, t *testing.T, disks ...string) *Movable {
	t.Helper()
	return i.startMovable(ctx, t, nil, disks)
}

func (i Image) startMovable(ctx context.Context, t *testing.T, args, disks []string) *Movable {
	t.Helper()
	// The test's own folder can be too long for a socket.
	dir, err := os.MkdirTemp("", "qemu-")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket := filepath.Join(dir, "qmp")
	started := Image{i.With("-m", MigratingMemory, "-qmp", "unix:"+socket+",server=on,wait=off").With(args...)}
	return &Movable{Guest: started.Boot(ctx, t, disks...), ctx: ctx, image: i, dir: dir, monitor: DialMonitor(t, "the guest", socket)}
}

// Migrate moves the guest's memory to a new QEMU that has these disks, and ends the old one.
func (m *Movable) Migrate(disks ...string) *Movable {
	m.t.Helper()
	incoming := "unix:" + filepath.Join(m.dir, "incoming")
	target := m.image.startMovable(m.ctx, m.t, []string{"-incoming", incoming}, disks)
	// The long downtime lets it converge on a busy machine.
	m.monitor.Execute("migrate-set-parameters", `{"max-bandwidth": 1073741824, "downtime-limit": 2000}`)
	m.monitor.Execute("migrate", fmt.Sprintf(`{"uri": %q}`, incoming))
	m.monitor.Await("query-migrate", "completed")
	target.monitor.Await("query-status", "running")
	m.Kill()
	return target
}
