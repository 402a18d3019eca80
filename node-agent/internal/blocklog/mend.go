package blocklog

import (
	"errors"
	"fmt"
	"slices"
)

// Lend returns one version of a block, from the head or a pin that matters, or ErrNotExist if
// they have none that is sound. The checksum alone does not name a version: a block that
// ends in its own CRC32C, as ext4's extent blocks do, has the same one whatever it holds.
func (l *Log) Lend(wanted BadBlock, matters func(PinID) bool) ([]byte, error) {
	b := wanted.Block
	if err := checkRange(b, 1); err != nil {
		return nil, err
	}
	data := make([]byte, BlockSize)
	for {
		if err := l.state(); err != nil {
			return nil, err
		}
		found, gone := l.entriesOf(wanted, matters), false
		for i := range found {
			err := l.files.fetchAll(found[i:i+1], data)
			if err == nil && found[i].verdict == sound {
				return data, nil
			}
			gone = gone || errors.Is(err, errGone)
		}
		if !gone {
			return nil, fmt.Errorf("block %d with stamp %d and checksum %#x: %w", b, wanted.Stamp, wanted.Sum, ErrNotExist)
		}
	}
}

// entriesOf returns the entries with a block's stamp and checksum that the head, or a
// pin that matters, leads to. It takes an entry under a bad page for absent. Scrub reports those.
func (l *Log) entriesOf(b BadBlock, matters func(PinID) bool) (found []fetch) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	visible := true
	for _, y := range slices.Backward(l.blocks.layers) {
		visible = visible || y.pinned && matters(y.pin)
		e, _ := l.blocks.find(y.root, b.Block, 0, loadLocked)
		if visible && e.kind == Data && e.stamp == b.Stamp && e.sum == b.Sum {
			found = append(found, fetch{block: b.Block, entry: e, file: l.files.byNumber[e.file]})
		}
		visible = visible && e.kind == absent
	}
	return found
}

// Needs reports whether the head, or a pin that matters, still leads to the block.
func (l *Log) Needs(bad BadBlock, matters func(PinID) bool) bool {
	return len(l.entriesOf(bad, matters)) > 0
}

// soundOnDevice reads a block past every cache. The caller holds maintainMu, so it does not move.
func (l *Log) soundOnDevice(f fetch) bool {
	block := make([]byte, BlockSize)
	return (&scrubber{log: l}).read(f.entry.place, block) == nil && f.matches(block)
}

// Mend durably replaces bad blocks of the head and of the pins that matter. data holds
// one block for each. It moves them as compaction would, so no view can tell and the
// log's owner need not know. After ErrMismatch or ErrNoSpace the log is still usable.
func (l *Log) Mend(bad []BadBlock, data []byte, matters func(PinID) bool) error {
	l.maintainMu.Lock()
	defer l.maintainMu.Unlock()
	if err := l.state(); err != nil {
		return err
	}
	if len(data) != len(bad)*BlockSize || len(data) > MaxBatchBytes {
		return fmt.Errorf("%d bytes for %d blocks: %w", len(data), len(bad), ErrInvalid)
	}
	var moves []fetch
	for i, b := range bad {
		if Checksum(b.Block, data[i*BlockSize:][:BlockSize]) != b.Sum {
			return fmt.Errorf("mend block %d with stamp %d: %w", b.Block, b.Stamp, ErrMismatch)
		}
		for _, f := range l.entriesOf(b, matters) {
			// A sector that failed once is left for good. A sound one elsewhere may have another write.
			if f.entry.place != b.at && l.soundOnDevice(f) {
				continue
			}
			l.abandon(f.entry.file)
			f.at = i * BlockSize
			moves = append(moves, f)
		}
	}
	if len(moves) == 0 {
		return nil
	}
	to, err := l.writePack(moves, data)
	if err == nil {
		err = l.relocateAll(moves, to)
	}
	if err == nil {
		err = l.checkpoint()
	}
	return l.failUnlessFull(err)
}

func (l *Log) relocateAll(moves []fetch, to place) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range moves {
		if owner, _ := l.blocks.owner(f.block, subtree{f.entry, 0}); owner != nil {
			if err := l.blocks.move(&owner.root, f.block, to); err != nil {
				return l.fail(err)
			}
		}
		to.offset += BlockSize
	}
	return nil
}

// Renew takes a checkpoint. That writes the checkpoint file afresh and leaves no
// frame to replay, so any damage to that file or to a frame's header is gone.
func (l *Log) Renew() error {
	l.maintainMu.Lock()
	defer l.maintainMu.Unlock()
	if err := l.state(); err != nil {
		return err
	}
	return l.failUnlessFull(l.checkpoint())
}

func (l *Log) failUnlessFull(err error) error {
	if err == nil || outOfSpace(err) {
		return err
	}
	return l.fail(err)
}
