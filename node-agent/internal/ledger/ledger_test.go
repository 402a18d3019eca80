package ledger

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const path = "/attachments/volume"

func open(t *testing.T, fs disk.FS, boot string, fresh rep.AttachmentID, want rep.Heritage) *Ledger {
	t.Helper()
	l, got, err := Open(fs, path, boot, fresh)
	if err != nil || got != want {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
	return l
}

func TestRunGoesOnWithinOneBoot(t *testing.T) {
	fs := memdisk.New(0)
	if err := open(t, fs, "boot", 7, rep.Heritage{ID: 7}).Record(41); err != nil {
		t.Fatal(err)
	}
	fs = fs.Kill()
	open(t, fs, "boot", 8, rep.Heritage{ID: 7, LastRequest: 1 << 40, Unsynced: 41})
	const version1 = "01000000c4aeed4607000000000000000100000000000000290000000000000000000000c93d1867"
	if stored, err := disk.ReadFile(fs, path); err != nil || hex.EncodeToString(stored) != version1 {
		t.Fatalf("stored %x, %v", stored, err)
	}
	open(t, fs.Kill(), "next boot", 9, rep.Heritage{ID: 9})
}

func TestALaterVersionIsRefusedUntilTheNextBoot(t *testing.T) {
	fs := memdisk.New(0)
	open(t, fs, "boot", 7, rep.Heritage{ID: 7})
	later, _ := disk.ReadFile(fs, path)
	later[0] = 2
	if err := disk.WriteAtomic(fs, path, later); err != nil {
		t.Fatal(err)
	}
	_, heritage, err := Open(fs, path, "boot", 8)
	if stored, _ := disk.ReadFile(fs, path); err == nil || !strings.Contains(err.Error(), "version 2") || heritage.ID != 8 || !bytes.Equal(stored, later) {
		t.Fatalf("got %+v, %v, and %x is stored", heritage, err, stored)
	}
	open(t, fs, "next boot", 9, rep.Heritage{ID: 9})
}

func FuzzOpen(f *testing.F) {
	f.Add(entry{boot: 0, id: 7, run: 3, unsynced: 41}.encode(nil))
	f.Fuzz(func(t *testing.T, stored []byte) {
		fs := memdisk.New(0)
		if err := disk.WriteAtomic(fs, "/ledger", stored); err != nil {
			t.Fatal(err)
		}
		_, first, err := Open(fs, "/ledger", "", 1)
		if err != nil && strings.Contains(err.Error(), "has version") {
			return
		} else if err != nil {
			t.Fatal(err)
		}
		if _, second, err := Open(fs, "/ledger", "", 2); err != nil || first.ID == 0 || second.ID == first.ID && second.LastRequest <= first.LastRequest {
			t.Fatalf("%+v was followed by %+v, %v", first, second, err)
		}
	})
}
