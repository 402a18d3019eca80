package replica

import (
	"errors"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

func TestVersion1Label(t *testing.T) {
	const version1 = `{"version":1,"volume":"team/db","volumeID":"v","replicaID":"0000000000000007","node":"node-1","sizeBytes":512}` + "\n"
	label := Label{Volume: "team/db", VolumeID: "v", ReplicaID: "0000000000000007", Node: "node-1", SizeBytes: 512}
	fs := memdisk.New(0)
	home := newHome(t, fs, "/pool", "boot")
	if err := home.WriteLabel("v", label); !errors.Is(err, disk.ErrNotExist) {
		t.Fatalf("labelling no copy: %v", err)
	}
	leading(t, home)
	must(t, home.WriteLabel("v", label))
	stored, _ := disk.ReadFile(fs, "/pool/v/label")
	if got, err := ReadLabel(fs, "/pool/v"); err != nil || got != label || string(stored) != version1 {
		t.Fatalf("read %+v, %v from %s", got, err, stored)
	}

	const later = `{"version":2,"volume":[]}`
	must(t, disk.WriteAtomic(fs, "/pool/v/label", []byte(later)))
	err := home.WriteLabel("v", label)
	if stored, _ = disk.ReadFile(fs, "/pool/v/label"); !errors.Is(err, blocklog.ErrUnsupported) || !strings.Contains(err.Error(), "version 2") || string(stored) != later {
		t.Fatalf("a later label became %s: %v", stored, err)
	}
}
