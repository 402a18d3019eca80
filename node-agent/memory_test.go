package nodeagent

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"
)

func TestCacheAndItsGarbageFitTheSetting(t *testing.T) {
	for setting := int64(1 << 20); setting <= 1<<36; setting *= 2 {
		live := lessGarbage(setting)
		if heap := live + live*int64(collectorPercent(uint64(live)))/100; heap > setting+garbageBytes || live < setting*3/4 {
			t.Errorf("a setting of %d keeps %d live, in a heap of %d", setting, live, heap)
		}
	}
}

func TestCollectorFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	before := debug.SetGCPercent(100)
	done := make(chan struct{})
	go func() {
		defer close(done)
		paceCollector(t.Context())
	}()
	t.Cleanup(func() {
		<-done
		debug.SetGCPercent(before)
	})
	await := func(want uint64) {
		t.Helper()
		percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
			runtime.GC()
			if metrics.Read(percent); percent[0].Value.Uint64() == want {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("GOGC is %d, not %d", percent[0].Value.Uint64(), want)
			}
		}
	}
	cache := make([]byte, 8*garbageBytes)
	await(garbagePercent)
	runtime.KeepAlive(cache)
	await(100)
}
