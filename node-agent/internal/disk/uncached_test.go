package disk

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestReadUncachedTakesAnyOffsetAndLength(t *testing.T) {
	path, content := filepath.Join(t.TempDir(), "file"), make([]byte, MaxUncachedBytes+10_001)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, r := range [][2]int{{0, 4096}, {1, 1}, {4095, 2}, {4095, MaxUncachedBytes}, {len(content) - 7, 7}, {0, len(content)}} {
		got := make([]byte, r[1])
		if err := ReadUncached(OS, path, got, int64(r[0])); err != nil || !bytes.Equal(got, content[r[0]:][:r[1]]) {
			t.Errorf("%d bytes at %d are wrong: %v", r[1], r[0], err)
		}
	}
	if err := ReadUncached(OS, path, make([]byte, 8), int64(len(content)-7)); !errors.Is(err, io.EOF) {
		t.Errorf("a read past the end: %v", err)
	}
	if err := ReadUncached(OS, path+"x", make([]byte, 8), 0); !errors.Is(err, ErrNotExist) {
		t.Errorf("a read of no file: %v", err)
	}
}
