package scrub

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// seekBytes is the least that one read counts for, so the rate bounds their number too.
	seekBytes = 32 << 10
	// stepBlocks bounds a step, which is paid for once it is done.
	stepBlocks = 1024
	// maxRanges ends a turn early, and so bounds an answer.
	maxRanges = 4096
)

// scrubTurn reads and mends a first part of [from, to).
func (c *subject) scrubTurn(ctx context.Context, from, to blocklog.Block) (found agentapi.Scrubbed, err error) {
	for ends := time.Now().Add(turn); from < to && time.Now().Before(ends) && len(found.Damaged)+len(found.Unmapped) < maxRanges; {
		if from, err = c.step(ctx, from, to, &found); err != nil {
			break
		}
	}
	if found.Next = int64(from) * blockSize; err == nil && from == blocklog.Blocks {
		// A full disk does not keep a pass from ending.
		if err = c.store.Log().Renew(); errors.Is(err, blocklog.ErrNoSpace) {
			err = nil
		}
	}
	if errors.Is(err, blocklog.ErrFailed) {
		// An idle copy would not notice by itself.
		_ = c.engine.Load().Visit(c.volume, func(h *host.Host) error { h.Condemn(c.store, err); return nil })
	}
	return found, err
}

func (c *subject) step(ctx context.Context, from, to blocklog.Block, found *agentapi.Scrubbed) (blocklog.Block, error) {
	blocks := stepBlocks
	if c.BytesPerSecond > 0 {
		blocks = int(min(stepBlocks, c.BytesPerSecond/seekBytes))
	}
	read, err := c.store.Log().Scrub(from, to, blocks)
	if err != nil {
		return from, err
	}
	mended, left, err := c.mend(ctx, read.Bad)
	if err != nil {
		return from, err
	}
	mended += read.MendedPages
	var unmapped []blocklog.Block
	for _, e := range read.Unmapped {
		found.Unmapped, unmapped = appendRange(found.Unmapped, e.Block, e.Count), append(unmapped, e.Block)
	}
	for _, b := range left {
		found.Damaged = appendRange(found.Damaged, b, 1)
	}
	found.ReadBytes += read.ReadBytes
	found.Mended += mended

	book := c.ledger()
	fresh, known := book.note(from, read.Next, left, unmapped)
	c.readBytes.Add(read.ReadBytes)
	c.mended.Add(mended)
	c.bad.Add(fresh + max(0, mended-known))
	if mended > 0 {
		c.Log.Warn("the scrub mended bad blocks", "id", c.volume, "blocks", mended, "offset", int64(from)*blockSize)
	}
	if fresh > 0 {
		c.Log.Error("the scrub found damage that it cannot mend", "id", c.volume, "blocks", len(left), "mapPages", len(unmapped), "offset", int64(from)*blockSize)
	}
	for owed := max(read.ReadBytes, read.Reads*seekBytes); owed > 0; owed -= burstBytes {
		if err := c.limiter.WaitN(ctx, int(min(owed, burstBytes))); err != nil {
			return from, err
		}
	}
	return read.Next, ctx.Err()
}

// mend returns the blocks that are still bad, and that a guest or a checkpoint could ask for.
func (c *subject) mend(ctx context.Context, bad []blocklog.BadBlock) (mended int64, left []blocklog.Block, err error) {
	if len(bad) == 0 {
		return 0, nil, nil
	}
	log := c.store.Log()
	lenders := slices.DeleteFunc(slices.Clone(c.config.Placements), func(p rep.Placement) bool { return string(p.Node) == c.Node })
	var got, lacking []blocklog.BadBlock
	var data []byte
	for _, b := range bad {
		if block := c.borrow(ctx, b, &lenders); block == nil {
			lacking = append(lacking, b)
		} else {
			got, data = append(got, b), append(data, block...)
		}
	}
	if err := ctx.Err(); err != nil {
		return 0, nil, err
	}
	if err := log.Mend(got, data, c.lineage.Covers); errors.Is(err, blocklog.ErrNoSpace) {
		got, lacking = nil, bad
	} else if err != nil {
		return 0, nil, err
	}
	for _, b := range lacking {
		if log.Needs(b, replica.ForCheckpoint) {
			left = append(left, b.Block)
		}
	}
	return int64(len(got)), slices.Compact(left), nil
}
