package guest

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/godwit-storage/godwit/internal/sandbox"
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
	monitor net.Conn
	replies *json.Decoder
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
	m := &Movable{Guest: started.Boot(ctx, t, disks...), ctx: ctx, image: i, dir: dir}
	must(t, sandbox.Poll(ctx, func() (err error) {
		m.monitor, err = net.Dial("unix", socket)
		return err
	}))
	t.Cleanup(func() { m.monitor.Close() })
	m.replies = json.NewDecoder(m.monitor)
	m.execute("qmp_capabilities", "{}")
	return m
}

// Migrate moves the guest's memory to a new QEMU that has these disks, and ends the old one.
func (m *Movable) Migrate(disks ...string) *Movable {
	m.t.Helper()
	incoming := "unix:" + filepath.Join(m.dir, "incoming")
	target := m.image.startMovable(m.ctx, m.t, []string{"-incoming", incoming}, disks)
	// The long downtime lets it converge on a busy machine.
	m.execute("migrate-set-parameters", `{"max-bandwidth": 1073741824, "downtime-limit": 2000}`)
	m.execute("migrate", fmt.Sprintf(`{"uri": %q}`, incoming))
	m.await("query-migrate", "completed")
	target.await("query-status", "running")
	m.Kill()
	return target
}

// execute runs a QMP command, and ends the test if QEMU has met an I/O error since the last.
func (m *Movable) execute(command, arguments string) (status string) {
	m.t.Helper()
	_, err := fmt.Fprintf(m.monitor, `{"execute": %q, "arguments": %s}`, command, arguments)
	must(m.t, err)
	for {
		var message struct {
			Return      *struct{ Status string }
			Error, Data json.RawMessage
			Event       string
		}
		switch must(m.t, m.replies.Decode(&message)); {
		case message.Event == "BLOCK_IO_ERROR":
			m.t.Fatalf("QEMU met an I/O error: %s", message.Data)
		case message.Error != nil:
			m.t.Fatalf("%s: %s", command, message.Error)
		case message.Return != nil:
			return message.Return.Status
		}
	}
}

func (m *Movable) await(query, want string) {
	m.t.Helper()
	must(m.t, sandbox.Poll(m.ctx, func() error {
		status := m.execute(query, "{}")
		if status == "failed" {
			m.t.Fatal("the migration of the guest's memory failed")
		} else if status != want {
			return fmt.Errorf("%s answers %s, not %s", query, status, want)
		}
		return nil
	}))
}
