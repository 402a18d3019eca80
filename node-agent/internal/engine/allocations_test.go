package engine

import (
	"runtime/debug"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
)

// The counts are of the whole process: the attachment, both copies and the link between them.
func TestAllocationsPerRequest(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector allocates")
	}
	c := newCluster(t)
	c.create(first)
	local, remote := c.open("a", first), c.open("c", first)
	submitted := make(chan struct{})
	await := func() { <-submitted }
	for _, test := range []struct {
		name   string
		device blockio.Device
		op     blockio.Op
		length int64
		depth  int
		most   float64
	}{
		{"small writes", local, blockio.Write, 4096, 32, 7},
		{"one small write", local, blockio.Write, 4096, 1, 18},
		{"one large write", local, blockio.Write, 1 << 20, 1, 200}, // crypto/tls makes up to two for each record
		{"small reads", local, blockio.Read, 4096, 32, 4},
		{"one large read", local, blockio.Read, 1 << 20, 1, 14},
		{"a write from another node", remote, blockio.Write, 4096, 1, 26},
		{"a read from another node", remote, blockio.Read, 4096, 1, 14},
	} {
		requests, done := make([]blockio.Request, test.depth), make(chan error, test.depth)
		finish := func(r *blockio.Request, err error) {
			r.Data.Release()
			done <- err
		}
		got := testing.AllocsPerRun(40, func() {
			// The volume waits for them all, so that they make one batch however we are scheduled.
			test.device.(*device).runner.do(await)
			for i := range requests {
				requests[i] = blockio.Request{Op: test.op, Offset: int64(i) * test.length, Length: test.length, Done: finish}
				if test.op == blockio.Write {
					requests[i].Data = buffer.Get(int(test.length))
				}
				test.device.Submit(&requests[i])
			}
			submitted <- struct{}{}
			for range requests {
				if err := <-done; err != nil {
					t.Fatal(err)
				}
			}
		}) / float64(test.depth)
		t.Logf("%s: %.1f", test.name, got)
		if got > test.most {
			t.Errorf("%s: %.1f allocations for each, want at most %v", test.name, got, test.most)
		}
	}
}
