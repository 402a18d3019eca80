package nodeagent

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// Left to itself, Go lets the heap grow to twice what is live, so every cache would
// take twice its setting. The agent allows garbage a fixed amount instead, or a share
// of what is live once that is more. The share bounds the collector's work for each
// byte allocated, which a memory limit would not: busy volumes can outgrow any limit.
const (
	garbageBytes   = 32 << 20
	garbagePercent = 25
)

// collectorPercent returns the GOGC for so much live heap. It is never above Go's own.
func collectorPercent(liveBytes uint64) int {
	return int(min(max(100*garbageBytes/max(liveBytes, 1), garbagePercent), 100))
}

// lessGarbage returns how much of a cache's setting may be live, so that its share
// of garbage fits in the rest and in garbageBytes.
func lessGarbage(settingBytes int64) int64 {
	return min(settingBytes, (settingBytes+garbageBytes)/(100+garbagePercent)*100)
}

// paceCollector adjusts the collector after each of its cycles, until ctx ends. It
// does nothing if the administrator has set GOGC.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	collected := make(chan struct{}, 1)
	for percent := 100; ; {
		// An object with a pointer is not packed with others, so the next cycle frees it.
		runtime.AddCleanup(new(*byte), func(c chan struct{}) { c <- struct{}{} }, collected)
		select {
		case <-collected:
		case <-ctx.Done():
			return
		}
		metrics.Read(live)
		// A change stops the world for an instant, so small ones are not made.
		if next := collectorPercent(live[0].Value.Uint64()) / 5 * 5; next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}
