package blocklog

import (
	"fmt"
	"slices"
)

// recordTailBytes is what a frame or record counts towards the tail besides its
// size, since replaying it is work however small it is.
const recordTailBytes = 512

// Append adds a batch. When it returns, the kernel has the batch and reads see
// it. It keeps no reference to b. After ErrNoSpace or ErrInvalid nothing was
// appended and the log is still usable; any other error has poisoned it.
//
// Append never refuses for the pool's Capacity: see Pressure. A record with a
// Count of 0, or an Unpin of no pin, does nothing.
func (l *Log) Append(b *Batch) error {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	if err := l.state(); err != nil {
		return err
	}
	if err := checkBatch(b); err != nil {
		return err
	}
	return l.append(b)
}

// Repair stores a block again, if the head's block still has that stamp and
// data matches its stored checksum. Otherwise it returns ErrMismatch.
func (l *Log) Repair(block Block, stamp Seq, data []byte) error {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	if err := l.state(); err != nil {
		return err
	}
	if err := checkRange(block, 1); err != nil {
		return err
	}
	l.mu.RLock()
	_, e, err := l.blocks.findInHead(block)
	l.mu.RUnlock()
	if err != nil {
		return err
	}
	if e.kind != Data || e.stamp != stamp || len(data) != BlockSize || Checksum(block, data) != e.sum {
		return fmt.Errorf("repair block %d with stamp %d: %w", block, stamp, ErrMismatch)
	}
	return l.append(&Batch{Records: []Record{
		{Kind: repair, Block: block, Count: 1, Stamp: stamp, Data: data, Sums: []uint32{e.sum}},
	}})
}

func checkBatch(b *Batch) error {
	const maxRecordBytes = 24
	dataBytes, otherBytes := int64(0), notesBytes(b.Notes)
	for i := range b.Records {
		r := &b.Records[i]
		otherBytes += maxRecordBytes
		if r.Kind.hasPin() {
			continue
		}
		if !r.Kind.hasRange() || r.Kind == repair {
			return fmt.Errorf("record kind %d: %w", r.Kind, ErrInvalid)
		}
		if err := checkRange(r.Block, r.Count); err != nil {
			return err
		}
		if r.Kind != Data {
			continue
		}
		if Block(len(r.Data)) != r.Count*BlockSize || Block(len(r.Sums)) != r.Count {
			return fmt.Errorf("record of %d blocks has %d bytes and %d sums: %w", r.Count, len(r.Data), len(r.Sums), ErrInvalid)
		}
		dataBytes += int64(len(r.Data))
		otherBytes += 4 * int64(len(r.Sums))
	}
	if max(dataBytes, otherBytes) > MaxBatchBytes {
		return fmt.Errorf("batch of %d bytes of data and %d others is too large: %w", dataBytes, otherBytes, ErrInvalid)
	}
	return nil
}

// prepare checks a batch against the log's state.
func (l *Log) prepare(b *Batch) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if err := l.blocks.checkPins(b.Records); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if l.notes.bytes+notesBytes(b.Notes) > maxNotesBytes && slices.ContainsFunc(b.Notes, Note.isSet) {
		return fmt.Errorf("notes would exceed %d bytes: %w", maxNotesBytes, ErrInvalid)
	}
	// An error without the lock may come from an old version of the map.
	if l.blocks.preload(b.Records, loadUnlocked) == nil {
		return nil
	}
	// A frame that needs a damaged page is not written. No recovery could
	// replay it, and the blocks that are still sound would be out of reach.
	if err := l.blocks.preload(b.Records, loadLocked); err != nil {
		return l.fail(fmt.Errorf("append: %w", err))
	}
	return nil
}

func (l *Log) append(b *Batch) error {
	err := l.prepare(b)
	if err != nil {
		return err
	}
	var f frame
	write := func() (err error) {
		f, err = l.writeFrame(b)
		return err
	}
	if slices.ContainsFunc(b.Records, func(r Record) bool { return r.Kind == Data }) {
		err = l.pool.space.withoutBallast(write)
	} else {
		err = l.pool.space.withSomeBallast(write)
	}
	if outOfSpace(err) {
		return fmt.Errorf("append: %w", err)
	}
	if err != nil {
		return l.fail(fmt.Errorf("append: %w", err))
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.growLocked(l.segment, f.end()-l.segment.size)
	if err := l.applyLocked(b, f, l.segment); err != nil {
		return l.fail(fmt.Errorf("append: %w", err))
	}
	return nil
}

// applyLocked makes a stored frame visible, after Append and in recovery alike.
func (l *Log) applyLocked(b *Batch, f frame, segment *file) error {
	if err := l.blocks.apply(b.Records, segment, f.dataAt()); err != nil {
		return err
	}
	var jumps int64
	for i := range b.Records {
		if r := &b.Records[i]; r.Kind == Data {
			if r.Block < l.following {
				jumps++
			}
			l.following = r.Block + r.Count
		}
	}
	l.files.addJumps(segment, jumps)
	l.notes.apply(b.Notes)
	l.appended = f.index
	l.tailBytes += f.headerBytes + f.dataBytes + recordTailBytes*int64(1+len(b.Records))
	return nil
}

// writeFrame hands the next frame to the kernel and to the syncer. That comes
// before the frame is visible, so a Sync covers whatever its caller has seen.
func (l *Log) writeFrame(b *Batch) (frame, error) {
	if err := l.ready(&l.segment, segmentFile); err != nil {
		return frame{}, err
	}
	segment := l.segment
	open, err := l.pool.handles.acquire(&segment.handle)
	if err != nil {
		return frame{}, err
	}
	f, buffers := l.encoder.encode(l.header(segment), segment.size, l.appended+1, l.syncer.synced.Load(), b)
	written, err := open.WriteVectorAt(buffers, segment.size)
	l.encoder.forget()
	if err == nil {
		l.noteWritten(openFile{&segment.handle, open}, f.index, segment.size == 0)
		return f, nil
	}

	// Part of a refused frame must be gone for good before another takes its
	// place and its index, or a power cut could mix the two.
	cutErr := open.Truncate(segment.size)
	l.noteWritten(openFile{&segment.handle, open}, l.appended, false)
	if cutErr == nil && written > 0 {
		cutErr = l.flush(f.index)
	}
	if cutErr != nil {
		return frame{}, l.fail(fmt.Errorf("cut off a refused frame: %w", cutErr))
	}
	return frame{}, err
}
