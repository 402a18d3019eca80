package dedup

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

// assembler puts units together as blocks, and stores them. Where the two are not
// aligned, an offer's last block waits for the next offer.
type assembler struct {
	*receiver
	target Target
	// stream reads from packed, one message's worth at a time.
	stream, single *zstd.Decoder
	packed         bytes.Reader
	sent, resent   []byte
	pair           [2 * blockSize]byte

	// next is the first block that is not stored. blocks and content are those from there on that have data.
	next    blocklog.Block
	blocks  []blocklog.Block
	content []byte
	// now counts the bytes that go into the next batch, and later those that wait.
	now, later Batch
}

func newAssembler(r *receiver, t Target) (a *assembler, err error) {
	a = &assembler{receiver: r, target: t, next: t.From}
	// With no concurrency, it reads no further than it is read.
	a.stream, err = zstd.NewReader(&a.packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(historyBytes), zstd.WithDecoderLowmem(false))
	if err == nil {
		a.single, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(historyBytes), zstd.WithDecodeAllCapLimit(true))
	}
	return a, err
}

func (a *assembler) close() {
	a.stream.Close()
	a.single.Close()
}

// unpack waits for the units of a plan that the sender owes.
func (a *assembler) unpack(p *plan) error {
	if n := len(p.pick(p.wanted)) * unitSize; n > 0 {
		m, err := take(a.linked, a.data)
		if err != nil {
			return err
		}
		a.packed.Reset(m.(*data).packed)
		a.buffered.Add(-a.packed.Size())
		a.sent = slices.Grow(a.sent[:0], n)[:n]
		if _, err := io.ReadFull(a.stream, a.sent); err != nil || a.packed.Len() > 0 {
			return malformed(fmt.Sprintf("the data is not the %d bytes that were wanted: %v", n, err))
		}
	}
	if n := len(p.pick(p.stale)) * unitSize; n > 0 {
		m, err := take(a.linked, a.refills)
		if err != nil {
			return err
		}
		if a.resent, err = a.single.DecodeAll(m.(*refill).packed, slices.Grow(a.resent[:0], n)); err != nil || len(a.resent) != n {
			return malformed(fmt.Sprintf("the refill is not the %d bytes that were wanted: %v", n, err))
		}
	}
	return nil
}

func (a *assembler) store(p *plan) error {
	defer p.found.Release()
	if err := a.unpack(p); err != nil {
		return err
	}
	sent, resent, found := a.sent, a.resent, []byte(nil)
	if p.found != nil {
		found = p.found.B
	}
	next := wholeBelow(p.end, a.hello.size)
	a.content = slices.Grow(a.content, (len(p.units)+1)*blockSize)
	for i, u := range p.units {
		var unit []byte
		var err error
		switch image := p.places[i].Image; {
		case image == earlier:
			unit, err = a.reread(p.places[i].Offset)
		case image == 0:
			unit, sent = sent[:unitSize], sent[unitSize:]
		case p.stale.has(i):
			unit, resent, found = resent[:unitSize], resent[unitSize:], found[unitSize:]
		default:
			unit, found = found[:unitSize], found[unitSize:]
		}
		if err != nil {
			return err
		}
		crossed := p.wanted.has(i) || p.stale.has(i)
		if (crossed || p.places[i].Image == earlier) && fingerprint.Of(unit) != u.Print {
			return fmt.Errorf("the block at offset %d does not match its fingerprint", u.Offset)
		}
		a.place(u.Offset, unit[:u.Length])
		below := min(u.Length, max(0, int64(next)*blockSize-u.Offset))
		a.now.count(crossed, below)
		a.later.count(crossed, u.Length-below)
	}
	batch, n := a.cut(next)
	if err := a.target.Store(batch); err != nil {
		return err
	}
	a.blocks, a.content = slices.Delete(a.blocks, 0, n), a.content[:copy(a.content, a.content[n*blockSize:])]
	return nil
}

func (b *Batch) count(crossed bool, bytes int64) {
	if crossed {
		b.Sent += bytes
	} else {
		b.Deduplicated += bytes
	}
}

// reread returns a unit of the volume, stored or not.
func (a *assembler) reread(offset int64) ([]byte, error) {
	for i, b := 0, blocklog.Block(offset/blockSize); int64(b)*blockSize < offset+unitSize; i, b = i+1, b+1 {
		block := a.pair[i*blockSize:][:blockSize]
		if at, ok := slices.BinarySearch(a.blocks, b); ok {
			copy(block, a.content[at*blockSize:])
		} else if _, err := a.target.Stored.Read(b, block); err != nil {
			return nil, err
		}
	}
	return a.pair[offset%blockSize:][:unitSize], nil
}

// place takes bytes in ascending order.
func (a *assembler) place(offset int64, p []byte) {
	for len(p) > 0 {
		if b := blocklog.Block(offset / blockSize); len(a.blocks) == 0 || a.blocks[len(a.blocks)-1] != b {
			a.blocks, a.content = append(a.blocks, b), append(a.content, make([]byte, blockSize)...)
		}
		n := copy(a.content[len(a.content)-blockSize:][offset%blockSize:], p)
		offset, p = offset+int64(n), p[n:]
	}
}

// cut makes a batch of the blocks below next, and counts them.
func (a *assembler) cut(next blocklog.Block) (Batch, int) {
	batch := a.now
	span := min(int64(next)*blockSize, a.hello.size) - min(int64(a.next)*blockSize, a.hello.size)
	batch.Next, batch.Zero = next, span-batch.Sent-batch.Deduplicated
	n, _ := slices.BinarySearch(a.blocks, next)
	for i, b := range a.blocks[:n] {
		block := a.content[i*blockSize:][:blockSize]
		if fingerprint.IsZero(block) {
			continue
		}
		if last := len(batch.Records) - 1; last < 0 || batch.Records[last].Block+batch.Records[last].Count != b {
			batch.Records = append(batch.Records, blocklog.Record{Kind: blocklog.Data, Block: b})
		}
		r := &batch.Records[len(batch.Records)-1]
		from, to := (i-int(r.Count))*blockSize, (i+1)*blockSize
		r.Count, r.Data, r.Sums = r.Count+1, a.content[from:to:to], append(r.Sums, blocklog.Checksum(b, block))
	}
	a.next, a.now, a.later = next, a.later, Batch{}
	return batch, n
}
