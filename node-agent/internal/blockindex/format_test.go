package blockindex

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

var rewrite = flag.Bool("update", false, "rewrite the fixture")

const fixture = "testdata/v1/zone"

func TestVersion1(t *testing.T) {
	h := header{position: []byte{3, 7, 42}, shape: shapeOf(fingerprint.Grid{63 * 512}, zoneBytes)}
	var entries []fingerprint.Entry
	for i, p := range printsOf(noise(1, 3*unitSize)) {
		entries = append(entries, fingerprint.Entry{Print: p, Offset: int64(i)<<44 + 63*512})
	}
	if *rewrite {
		must(t, os.WriteFile(fixture, encodeZone(h, entries), 0o644))
	}
	file, err := os.ReadFile(fixture)
	must(t, err)
	gotHeader, gotEntries, err := decodeZone(file)
	if err != nil || !reflect.DeepEqual(gotHeader, h) || !reflect.DeepEqual(gotEntries, entries) || !bytes.Equal(encodeZone(h, entries), file) {
		t.Errorf("got %v, %v, %v", gotHeader, gotEntries, err)
	}
	file[len(magic)] = 9
	if _, _, err := decodeZone(file); err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("an unknown version: %v", err)
	}
}

func FuzzZone(f *testing.F) {
	file, err := os.ReadFile(fixture)
	must(f, err)
	f.Add(file)
	f.Fuzz(func(t *testing.T, file []byte) {
		h, entries, err := decodeZone(file)
		if err != nil {
			return
		}
		if again, _, err := decodeZone(encodeZone(h, entries)); err != nil || !reflect.DeepEqual(again, h) {
			t.Errorf("%v became %v, %v", h, again, err)
		}
	})
}
