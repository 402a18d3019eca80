package dedup

import (
	"bytes"
	"math/bits"

	"github.com/klauspost/compress/zstd"
)

const (
	// spellBytes is the least input between two changes of level, since each loses the history.
	spellBytes = 32 << 20
	// quickHistoryBytes is as far back as the quick level finds matches.
	quickHistoryBytes = 8 << 20
)

// packer makes a pass's zstd stream. Its thorough level saves 5% more than its quick
// one, and takes over three times as long. So while the link waits for it, it does up to
// half of the input at the quick level. A change of level starts a new frame.
type packer struct {
	packed          bytes.Buffer
	thorough, quick *zstd.Encoder
	current         *zstd.Encoder
	// spell is the input at the present level, and lead how much more was thorough than quick.
	spell, lead int64
	leastSpell  int64
}

func newPacker(imageBytes int64) (*packer, error) {
	p := &packer{leastSpell: spellBytes}
	// Both ends allocate twice the history, which a small image need not pay for.
	history := min(historyBytes, 1<<bits.Len64(uint64(imageBytes)|unitSize))
	encoder := func(level zstd.EncoderLevel, history int) (*zstd.Encoder, error) {
		// Units have their fingerprints, so the stream needs no checksum.
		return zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(history),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
	}
	var err error
	if p.thorough, err = encoder(zstd.SpeedBetterCompression, history); err != nil {
		return nil, err
	}
	p.quick, err = encoder(zstd.SpeedDefault, min(history, quickHistoryBytes))
	return p, err
}

// pack returns the stream's next bytes, which are valid until the next call.
func (p *packer) pack(plain []byte, linkWaits bool) ([]byte, error) {
	p.packed.Reset()
	next := p.thorough
	if linkWaits && p.lead >= p.leastSpell {
		next = p.quick
	}
	if next != p.current && (p.current == nil || p.spell >= p.leastSpell) {
		if p.current != nil {
			if err := p.current.Close(); err != nil {
				return nil, err
			}
		}
		next.Reset(&p.packed)
		p.current, p.spell = next, 0
	}
	n := int64(len(plain))
	if p.spell += n; p.current == p.quick {
		n = -n
	}
	p.lead += n
	if _, err := p.current.Write(plain); err != nil {
		return nil, err
	}
	err := p.current.Flush()
	return p.packed.Bytes(), err
}
