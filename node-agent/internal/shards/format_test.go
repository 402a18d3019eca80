package shards

import (
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
)

func TestStoredEpochs(t *testing.T) {
	const (
		third  = "version 1 epoch 3\ncrc32c d5b1ad73\n"
		fourth = "version 1 epoch 4\ncrc32c afdc6436\n"
		fifth  = "version 1 epoch 5\ncrc32c bc7efc41\n"
		later  = "version 2 era 3\ncrc32c caf55c95\n"
	)
	for _, tc := range []struct{ before, refusal, after string }{
		{third, "", fourth},
		{fifth, "epoch 4, not 5", fifth},
		{later, "have format 2", later},
		// One flipped bit must not pass for a later version or epoch.
		{strings.Replace(third, "version 1", "version 3", 1), "", fourth},
		{strings.Replace(third, "epoch 3", "epoch 7", 1), "", fourth},
		{"", "", fourth},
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
