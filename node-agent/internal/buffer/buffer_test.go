package buffer

import "testing"

func TestGetHasTheLengthAsked(t *testing.T) {
	sizes := []int{0, 1}
	for shift := smallestShift; shift <= largestShift; shift++ {
		sizes = append(sizes, 1<<shift-1, 1<<shift, capacity(shift), capacity(shift)+1)
	}
	for _, n := range sizes {
		b := Get(n)
		if len(b.B) != n || cap(b.B) > max(2*n, capacity(smallestShift)) {
			t.Errorf("Get(%d) has length %d and capacity %d", n, len(b.B), cap(b.B))
		}
		b.B = b.B[n/2:] // the next holder must not see this
		b.Release()
	}
}

func TestRetainedBufferIsNotReused(t *testing.T) {
	b := Get(4096).Retain()
	b.Release()
	if Get(4096) == b {
		t.Error("a buffer that is still held was handed out")
	}
}

func TestUseAfterLastReleasePanics(t *testing.T) {
	for name, use := range map[string]func(*Buffer){"Release": (*Buffer).Release, "Retain": func(b *Buffer) { b.Retain() }} {
		t.Run(name, func(t *testing.T) {
			use(nil)
			b := Get(1)
			b.Release()
			defer func() {
				if recover() == nil {
					t.Error("no panic")
				}
			}()
			use(b)
		})
	}
}
