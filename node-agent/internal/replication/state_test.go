package replication

import (
	"math"
	"testing"
)

func TestCommonPosition(t *testing.T) {
	a, b, c := Reign{1, 10, 1}, Reign{2, 20, 50}, Reign{3, 10, 70}
	for _, tc := range []struct {
		name string
		x, y History
		want Seq
	}{
		{"empty copy", nil, History{a}, 0},
		{"same reign", History{a, b}, History{a, b}, math.MaxUint64},
		{"missed a failover", History{a}, History{a, b}, 49},
		{"followed a primary that lost", History{a, b}, History{a, c}, 49},
		{"oldest reigns forgotten", History{a, b}, History{b, c}, 69},
		{"nothing shared", History{a}, History{b, c}, 0},
		{"one epoch handed out twice", History{a, b}, History{a, {2, 30, 50}}, 49},
	} {
		if got, back := tc.x.Common(tc.y), tc.y.Common(tc.x); got != tc.want || back != tc.want {
			t.Errorf("%s: got %d and %d, want %d", tc.name, got, back, tc.want)
		}
	}
}

func TestHistoryKeepsTheNewestReigns(t *testing.T) {
	var h History
	for i := range MaxReigns + 2 {
		h = h.Extend(Reign{Epoch(i + 1), 1, Seq(i + 1)})
	}
	if len(h) != MaxReigns || h[0].Epoch != 3 || h[MaxReigns-1].Epoch != MaxReigns+2 {
		t.Fatalf("%d reigns, from %v to %v", len(h), h[0], h[len(h)-1])
	}
}

func TestConfigNeverGoesBack(t *testing.T) {
	known := Config{Size: 2048, Membership: Membership{Revision: 5, Epoch: 2}}
	got := known.Merge(Config{Size: 1024, Copies: 3, Promote: "a", Membership: Membership{Revision: 4, Epoch: 1}})
	if got.Size != 2048 || got.Membership.Epoch != 2 || got.Promote != "" || got.Copies != 3 {
		t.Fatalf("got %+v", got)
	}
}

func TestOnlyACopyThatServedLastOwesNoLease(t *testing.T) {
	const me, other = 10, 20
	for _, tc := range []struct {
		name     string
		history  History
		promised Epoch
		head     Seq
		want     bool
	}{
		{"served", History{{1, other, 1}, {2, me, 5}}, 2, 6, true},
		{"won, and died before serving", History{{1, other, 1}, {2, me, 5}}, 2, 5, false},
		{"served, then restarted idle", History{{1, me, 1}, {2, me, 5}}, 2, 5, true},
		{"may have followed in between", History{{1, me, 1}, {3, me, 5}}, 3, 5, false},
		{"followed since", History{{1, me, 1}}, 2, 9, false},
		{"backup", History{{1, other, 1}}, 1, 9, false},
	} {
		s := State{ID: me, History: tc.history, Promised: tc.promised, Head: Position{Seq: tc.head}}
		if s.servedLast() != tc.want {
			t.Errorf("%s: got %t", tc.name, !tc.want)
		}
	}
}
