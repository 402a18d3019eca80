package engine

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/ledger"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	bootIDFile = "/proc/sys/kernel/random/boot_id"
	// partBytes is the most data in one part of a catch-up.
	partBytes = 2 << 20
)

// dataDir is the node's data folder, locked so that no copy has two writers.
type dataDir struct {
	lock    *os.File
	home    *replica.Home
	ledgers string
}

func openDataDir(o Options) (*dataDir, error) {
	boot, err := os.ReadFile(bootIDFile)
	if err != nil {
		return nil, fmt.Errorf("read the boot ID, which tells a restart from a reboot: %w", err)
	}
	if err := os.MkdirAll(o.DataDir, 0o700); err != nil {
		return nil, fmt.Errorf("create the data folder: %w", err)
	}
	lock, err := os.Open(o.DataDir)
	if err != nil {
		return nil, fmt.Errorf("open the data folder: %w", err)
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(fmt.Errorf("lock %s, which another agent may be using: %w", o.DataDir, err), lock.Close())
	}
	home := &replica.Home{FS: disk.OS, Dir: filepath.Join(o.DataDir, "volumes"), Boot: string(bytes.TrimSpace(boot)), PartBytes: partBytes}
	home.Pool, err = blocklog.NewPool(home.FS, home.Dir, blocklog.PoolOptions{Capacity: o.Capacity, CacheBytes: o.MapCacheBytes})
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &dataDir{lock: lock, home: home, ledgers: filepath.Join(o.DataDir, "attachments")}, nil
}

// discardLedger is for a volume that is gone and has no runner. The socket's ledger
// outlasts its attachment, and would otherwise stay for every volume ever opened.
func (d *dataDir) discardLedger(volume uuid.UUID) {
	ledger.Discard(d.home.FS, ledger.Path(d.ledgers, volume.String(), replication.Unrestricted))
}

func (d *dataDir) close() error { return d.lock.Close() }
