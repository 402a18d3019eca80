package metrics

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestAStuckPartHoldsUpNoScrape(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var k lastKnown[int64]
		var reads atomic.Int64
		stuck := make(chan struct{})
		read := func() int64 {
			n := reads.Add(1)
			if n == 2 {
				<-stuck
			}
			return n
		}
		for range 3 {
			if got := *k.get(read); got != 1 {
				t.Errorf("got the figures of read %d, want the first", got)
			}
		}
		close(stuck)
		synctest.Wait()
		if got := *k.get(read); got != 3 {
			t.Errorf("got the figures of read %d, want the third: none starts while one is stuck", got)
		}
	})
}
