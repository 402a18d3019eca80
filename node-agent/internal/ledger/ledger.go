// Package ledger lets an attachment's next run learn which completed changes the
// last had not yet seen synced. Their data died with that run, so they cannot be
// replayed; but if they turn out lost, a guest that outlived the agent is told.
//
// A ledger is never synced and counts only within one boot, since no guest on
// this machine outlives that. It is 40 little-endian bytes:
//
//	version u16, features u16, CRC-32 of the boot ID u32,
//	attachment ID u64, run u64, last unsynced request u64, zero u32, CRC-32 of all before u32
//
// The first eight bytes mean the same in every version.
package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"path/filepath"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	version = 1
	size    = 40
	// Each run numbers its requests from run<<runShift, above all of the runs before.
	runShift = 40
	maxRun   = 1<<(64-runShift) - 1
)

// Ledger is one attachment's file.
type Ledger struct {
	file  disk.File
	entry entry
	bytes [size]byte
}

type entry struct {
	boot          uint32
	id            rep.AttachmentID
	run, unsynced uint64
}

func (e entry) encode(dst []byte) []byte {
	le := binary.LittleEndian
	dst = le.AppendUint32(le.AppendUint32(dst, version), e.boot)
	dst = le.AppendUint64(le.AppendUint64(le.AppendUint64(dst, uint64(e.id)), e.run), e.unsynced)
	dst = le.AppendUint32(dst, 0)
	return le.AppendUint32(dst, crc32.ChecksumIEEE(dst))
}

func decode(b [size]byte) (entry, bool) {
	le := binary.LittleEndian
	e := entry{le.Uint32(b[4:]), rep.AttachmentID(le.Uint64(b[8:])), le.Uint64(b[16:]), le.Uint64(b[24:])}
	return e, [size]byte(e.encode(nil)) == b && e.id != 0 && e.run < maxRun
}

// Path returns where in a folder the ledger of a volume's attachment is.
func Path(dir, volume string, grant rep.Grant) string {
	return filepath.Join(dir, fmt.Sprintf("%s.%d", volume, grant))
}

// Discard removes a ledger that has no loss to tell of. A failure costs only its space.
func Discard(fs disk.FS, path string) {
	if b, _ := disk.ReadFile(fs, path); len(b) == size {
		if last, ok := decode([size]byte(b)); ok && last.unsynced == 0 {
			_ = fs.Remove(path)
		}
	}
}

// Open starts a run. It goes on from the last if the file has one of this boot,
// and otherwise takes the fresh ID. It leaves alone what a later release wrote in this boot.
func Open(fs disk.FS, path, boot string, fresh rep.AttachmentID) (*Ledger, rep.Heritage, error) {
	file, err := fs.Open(path)
	if errors.Is(err, disk.ErrNotExist) {
		if err = fs.MkdirAll(filepath.Dir(path)); err == nil {
			file, err = fs.Create(path)
		}
	}
	if err != nil {
		return nil, rep.Heritage{ID: fresh}, err
	}
	l := &Ledger{file: file, entry: entry{boot: crc32.ChecksumIEEE([]byte(boot)), id: fresh}}
	_, _ = file.ReadAt(l.bytes[:], 0) // a short or unreadable file fails its checksum
	le := binary.LittleEndian
	if format := le.Uint32(l.bytes[:]); format > version && le.Uint32(l.bytes[4:]) == l.entry.boot {
		err := fmt.Errorf("ledger %s has version %d and features %#x, and this agent knows only version %d", path, uint16(format), format>>16, version)
		return nil, rep.Heritage{ID: fresh}, errors.Join(err, file.Close())
	}
	if last, ok := decode(l.bytes); ok && last.boot == l.entry.boot {
		l.entry = last
		l.entry.run++
	}
	if err := l.write(); err != nil {
		return nil, rep.Heritage{ID: fresh}, errors.Join(err, file.Close())
	}
	return l, rep.Heritage{ID: l.entry.id, LastRequest: l.entry.run << runShift, Unsynced: l.entry.unsynced}, nil
}

func (l *Ledger) write() error {
	_, err := l.file.WriteAt(l.entry.encode(l.bytes[:0]), 0)
	return err
}

// Record notes the last completed change that is not known to be synced, or zero.
// Call it before the client hears of that change.
func (l *Ledger) Record(unsynced uint64) error {
	if unsynced == l.entry.unsynced {
		return nil
	}
	l.entry.unsynced = unsynced
	return l.write()
}

// Close keeps the file.
func (l *Ledger) Close() error { return l.file.Close() }
