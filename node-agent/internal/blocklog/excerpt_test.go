package blocklog

import (
	"reflect"
	"testing"
)

func TestAnExcerptIsOfItsInstantOrFails(t *testing.T) {
	r := newRig(t, 0, PoolOptions{}, Options{SegmentBytes: 300_000})
	r.add(data(0, 3, 1))
	var want []Record
	for i := range Block(100) {
		record := data(10_000-70*i, 1, Seq(2+i))
		want = append([]Record{record}, want...)
		r.add(record)
	}
	var early, late Excerpt
	if early.Take(r.Head(), Blocks, 1, 99*BlockSize) {
		t.Fatal("an excerpt took more than its limit")
	}
	if !early.Take(r.Head(), Blocks, 1, 100*BlockSize) || !late.Take(r.Head(), Blocks, 1, mib) {
		t.Fatal("an excerpt within its limit was refused")
	}

	r.add(zero(0, Blocks, 200))
	if got, ok := early.Read(make([]byte, early.DataBytes())); !ok || !reflect.DeepEqual(got, want) {
		t.Fatalf("after a discard, the excerpt has %d records that are not those it took", len(got))
	}
	r.rest()
	if _, ok := late.Read(make([]byte, late.DataBytes())); ok {
		t.Fatal("an excerpt was read from files that are gone")
	}
}
