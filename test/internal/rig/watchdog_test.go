package rig

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowTestGoesOnAndAStuckOneEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		east, west := watch(t, patience), watch(t, patience)
		for range 5 {
			time.Sleep(patience - time.Second)
			east.feed()
		}
		if err := west.bitten(); err != nil {
			t.Fatalf("a test that completes its steps %v", err)
		}
		time.Sleep(patience + time.Second)
		if west.bitten() == nil {
			t.Error("a stuck test goes on")
		}
	})
}

func TestATestThatGoesRoundInCirclesEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := watch(t, patience)
		for range lifetime/time.Minute + 1 {
			time.Sleep(time.Minute)
			w.feed()
		}
		if w.bitten() == nil {
			t.Error("it goes on")
		}
	})
}
