package shards

import (
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

func TestStoredEpochs(t *testing.T) {
	for _, tc := range []struct{ before, refusal, after string }{
		{"version 1 epoch 3\n", "", "version 1 epoch 4\n"},
		{"version 1 epoch 5\n", "epoch 4, not 5", "version 1 epoch 5\n"},
		{"version 2 era 3\n", "has format 2", "version 2 era 3\n"},
	} {
		fs := memdisk.New(0)
		if err := disk.WriteAtomic(fs, "/.epoch", []byte(tc.before)); err != nil {
			t.Fatal(err)
		}
		err := (&folder{Service: &Service{fs: fs}, dir: "/"}).advanceLocked(4)
		after, _ := disk.ReadFile(fs, "/.epoch")
		if string(after) != tc.after || (err == nil) != (tc.refusal == "") || err != nil && !strings.Contains(err.Error(), tc.refusal) {
			t.Errorf("%q became %q: %v", tc.before, after, err)
		}
	}
}
