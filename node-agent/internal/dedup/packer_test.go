package dedup

import (
	"bytes"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

func TestChangesOfLevelKeepTheStreamWhole(t *testing.T) {
	const piece, pieces = 256 << 10, 16
	for _, linkWaits := range []bool{false, true} {
		p, err := newPacker(piece * pieces)
		if err != nil {
			t.Fatal(err)
		}
		p.leastSpell = 4 * piece
		r := &receiver{linked: t.Context(), data: make(chan message, 1)}
		a, err := newAssembler(r, Target{})
		if err != nil {
			t.Fatal(err)
		}
		defer a.close()
		wanted := &plan{}
		for i := range piece / unitSize {
			wanted.units = append(wanted.units, fingerprint.Unit{})
			wanted.wanted.set(i)
		}
		quick := 0
		for i := range pieces {
			plain := bytes.Repeat(noise(byte(i), 64<<10), piece/(64<<10))
			packed, err := p.pack(plain, linkWaits)
			if err != nil {
				t.Fatal(err)
			}
			if p.current == p.quick {
				quick++
			}
			r.data <- &data{packed}
			if err := a.unpack(wanted); err != nil || !bytes.Equal(a.sent, plain) {
				t.Fatalf("piece %d came out wrong: %v", i, err)
			}
		}
		if want := map[bool]int{true: pieces / 2}[linkWaits]; quick != want {
			t.Errorf("with the link waiting %t, %d of %d pieces were quick", linkWaits, quick, pieces)
		}
	}
}
