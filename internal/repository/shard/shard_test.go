package shard

import (
	"bytes"
	"errors"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/repository/store"
)

var (
	sample    = Header{Data: 2, Parity: 1, Index: 1, ObjectBytes: 9, Object: Fingerprint([]byte("some data"))}
	samplePut = []Item{{Key: "a/b", Urgent: true, Shard: Encode("a/b", sample, []byte("data\x00"))}}
)

func TestVersion1IsRead(t *testing.T) {
	body, err := os.ReadFile("testdata/v1.put")
	if err != nil {
		t.Fatal(err)
	}
	scope, items, err := DecodePut(bytes.NewReader(body))
	if err != nil || scope != (Scope{"id", 3}) || len(items) != 1 || !items[0].Urgent {
		t.Fatalf("got %+v, %+v: %v", scope, items, err)
	}
	shard := items[0].Shard
	if h, part, err := Decode("a/b", shard); err != nil || h != sample || string(part) != "data\x00" {
		t.Fatalf("got %+v, %q: %v", h, part, err)
	}
	if _, _, err := Decode("a/c", shard); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("under another key: %v", err)
	}
	shard[8] = 2
	if _, _, err := Decode("a/b", shard); !errors.Is(err, store.ErrDamaged) {
		t.Errorf("with a flipped version: %v", err)
	}
	le.PutUint32(shard[4:], checksum("a/b", shard))
	if _, _, err := Decode("a/b", shard); err == nil || errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("with a later version: %v", err)
	}
}

func FuzzShard(f *testing.F) {
	f.Add(samplePut[0].Shard)
	f.Fuzz(func(t *testing.T, b []byte) {
		if b = bytes.Clone(b); len(b) >= HeaderBytes {
			le.PutUint32(b[4:], checksum("key", b))
		}
		if h, part, err := Decode("key", b); err == nil && !bytes.Equal(Encode("key", h, part), b) {
			t.Fatalf("%+v does not come back", h)
		}
	})
}

func FuzzPut(f *testing.F) {
	parts, _ := EncodePut(Scope{"id", 3}, samplePut)
	f.Add(slices.Concat(parts...))
	f.Fuzz(func(t *testing.T, b []byte) {
		scope, items, err := DecodePut(bytes.NewReader(b))
		if err != nil {
			return
		}
		parts, _ := EncodePut(scope, items)
		if again, same, err := DecodePut(bytes.NewReader(slices.Concat(parts...))); err != nil || again != scope || !reflect.DeepEqual(same, items) {
			t.Fatalf("it does not come back: %v", err)
		}
	})
}
