package blocklog

import (
	"errors"
	"fmt"
	"slices"
)

// Lend returns one version of a block, from the head or any pin, or ErrNotExist if
// it has none that is sound. The checksum alone does not name a version: a block that
// ends in its own CRC32C, as ext4's extent blocks do, has the same one whatever it holds.
func (l *Log) Lend(wanted BadBlock) ([]byte, error) {
	b := wanted.Block
	if err := checkRange(b, 1); err != nil {
		return nil, err
	}
	data := make([]byte, BlockSize)
	for {
		if err := l.state(); err != nil {
			return nil, err
		}
		versions, gone := l.versions(b), false
		for i := range versions {
			if !wanted.is(versions[i]) {
				continue
			}
			err := l.files.fetchAll(versions[i:i+1], data)
			if err == nil && versions[i].verdict == sound {
				return data, nil
			}
			gone = gone || errors.Is(err, errGone)
		}
		if !gone {
			return nil, fmt.Errorf("block %d with stamp %d and checksum %#x: %w", b, wanted.Stamp, wanted.Sum, ErrNotExist)
		}
	}
}

// versions returns a block's entry in each layer, oldest first.
func (l *Log) versions(b Block) []fetch {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.versionsLocked(b)
}

// versionsLocked takes an entry under a bad page for absent. Scrub reports those.
func (l *Log) versionsLocked(b Block) (versions []fetch) {
	for _, y := range l.blocks.layers {
		e, _ := l.blocks.find(y.root, b, 0, loadLocked)
		versions = append(versions, fetch{block: b, entry: e, file: l.files.byNumber[e.file]})
	}
	return versions
}

func (b BadBlock) is(f fetch) bool {
	return f.entry.kind == Data && f.entry.stamp == b.Stamp && f.entry.sum == b.Sum
}

// Needs reports whether the head, or a pin that matters, still leads to the block.
func (l *Log) Needs(bad BadBlock, matters func(PinID) bool) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	visible := false
	for i, f := range l.versionsLocked(bad.Block) {
		visible = bad.is(f) || visible && f.entry.kind == absent
		if y := l.blocks.layers[i]; visible && y.pinned && matters(y.pin) {
			return true
		}
	}
	return visible
}

// Mend durably replaces bad blocks, whichever layer has them. data holds one
// block for each. It moves them as compaction would, so no view can tell and the
// log's owner need not know. After ErrMismatch or ErrNoSpace the log is still usable.
func (l *Log) Mend(bad []BadBlock, data []byte) error {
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
		for _, f := range slices.DeleteFunc(l.versions(b.Block), func(f fetch) bool { return !b.is(f) }) {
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
