package main

import (
	"fmt"
	"slices"
	"testing"
)

func episodes(o options, name string, most int) (all []episode) {
	s := &site{campaign: &campaign{options: o}, name: name, nodes: []string{"a", "b", "c"}}
	for e := range s.schedule() {
		if all = append(all, e); len(all) == most {
			break
		}
	}
	return all
}

func TestASeedGivesOneSchedule(t *testing.T) {
	tell := func(seed uint64) (story string) {
		for _, e := range episodes(options{seed: seed}, "east", 100) {
			for _, f := range e.faults {
				story += fmt.Sprintln(f.name, f.node, f.delay, f.length, f.rng.Uint64(), e.rest)
			}
		}
		return story
	}
	if first := tell(1); first != tell(1) || first == tell(2) {
		t.Fatal("the schedule does not follow from the seed")
	}
}

func TestSchedulesHaveEveryKindAndKeepAGoodCopy(t *testing.T) {
	for _, short := range []bool{true, false} {
		o, seen := options{seed: 1, short: short}, map[*kind]int{}
		for _, e := range append(episodes(o, "east", 500), episodes(o, "west", 500)...) {
			for i, f := range e.faults {
				seen[f.kind]++
				if i > 0 && (f.damage != nil || e.faults[0].harm == flips && f.harm != aloof) {
					t.Errorf("%q overlaps %q", f.name, e.faults[0].name)
				}
			}
		}
		if i := slices.IndexFunc(kinds, func(k *kind) bool { return seen[k] == 0 || short && seen[k] > 1 }); i >= 0 {
			t.Errorf("with short %t, %q comes %d times", short, kinds[i].name, seen[kinds[i]])
		}
	}
}
