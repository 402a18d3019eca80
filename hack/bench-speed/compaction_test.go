package main

import (
	"testing"
	"time"
)

func TestRoundLastsFromPackingUntilRemoval(t *testing.T) {
	var c copyState
	for _, step := range []struct {
		what   string
		files  listing
		active bool
		rounds int64
	}{
		{"an old pack", listing{"1.pack": {bytes: 9}, "2.log": {}, "3.log": {}}, false, 0},
		{"a dead segment goes", listing{"1.pack": {bytes: 9}, "3.log": {bytes: 1}}, false, 0},
		{"a new pack", listing{"1.pack": {bytes: 9}, "3.log": {bytes: 1}, "4.pack": {bytes: 1}}, true, 0},
		{"the round's checkpoint", listing{"1.pack": {bytes: 9}, "3.log": {bytes: 1}, "4.pack": {bytes: 1}, "5.map": {}}, true, 0},
		{"the victim goes", listing{"3.log": {bytes: 1}, "4.pack": {bytes: 1}, "5.map": {}}, true, 1},
		{"more writes", listing{"3.log": {bytes: 2}, "4.pack": {bytes: 1}, "5.map": {}}, false, 1},
		{"the pack grows", listing{"3.log": {bytes: 2}, "4.pack": {bytes: 2}, "5.map": {}}, true, 1},
	} {
		if active := c.see(step.files); active != step.active || c.rounds != step.rounds {
			t.Fatalf("%s: active %v after %d rounds, want %v after %d", step.what, active, c.rounds, step.active, step.rounds)
		}
	}
}

func TestSpansCountOnlyTheirOverlap(t *testing.T) {
	at := func(from, to int64) span { return span{time.Unix(from, 0), time.Unix(to, 0)} }
	all := spans{}.with(at(0, 1)).with(at(2, 4)).with(at(3, 5)).with(at(7, 8)).with(at(9, 20))
	if got := all.within(at(3, 10)); got != 4*time.Second {
		t.Fatalf("got %v, want 4s", got)
	}
}
