package replica

import (
	"reflect"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// These are the notes that the copy in testdata lacks.
func TestVersion1Notes(t *testing.T) {
	var (
		traits rep.Traits
		kept   pin
		step   prepared
		unsure doubt
	)
	for stored, walk := range map[string]func(*codec.Codec){
		"\x04\x02\x01s\x01m\x01g":               traits.Walk,
		"\x02\x40\x05\x03\x07\x09\x80\x04\x01s": kept.walk,
		"\x09\x80\x04\x01\x01v\x01t":            step.walk,
		"\x02\x09\x01":                          unsure.walk,
	} {
		c := codec.Decoder([]byte(stored))
		walk(&c)
		must(t, c.Finish())
	}
	want := []any{
		rep.Traits{Access: rep.Fenced, Generation: 2, Source: []byte("s"), Mirror: []byte("m"), Migration: []byte("g")},
		pin{rep.WantedPin{ID: 2, From: 64, Since: 5}, rep.Mark{Epoch: 3, Primary: 7, Seq: 9}, 512, []byte("s")},
		prepared{Step{Seq: 9, Size: 512, Fork: true}, Decision{First: "v", Token: []byte("t")}},
		doubt{after: 2, through: 9, pinned: true},
	}
	if got := []any{traits, kept, step, unsure}; !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v", got)
	}
}
