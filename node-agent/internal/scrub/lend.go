package scrub

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// lendTimeout is how long one node may take over one block.
const lendTimeout = 3 * time.Second

// borrow returns the version of a block that is bad here, or nil.
func (c *subject) borrow(ctx context.Context, b blocklog.BadBlock, lenders *[]rep.Placement) []byte {
	written, sure := c.lineage.Mark(b.Block, b.Stamp)
	if !sure || !c.store.Log().Needs(b, c.lineage.Covers) {
		return nil
	}
	// The page cache may have outlived the disk's copy.
	block, err := c.store.Log().Lend(b, c.lineage.Covers)
	if err != nil {
		block = c.ask(ctx, b, written, lenders)
	}
	if block == nil || !c.agrees(b, written) {
		return nil
	}
	return block
}

// ask tries every copy, stale or not, since the position that wrote the block says which
// version is wanted. It strikes a node that does not answer off the list.
func (c *subject) ask(ctx context.Context, b blocklog.BadBlock, written rep.Mark, lenders *[]rep.Placement) []byte {
	wanted := agentapi.WantedBlock{Volume: string(c.volume), Block: uint64(b.Block), Stamp: uint64(b.Stamp), Sum: b.Sum, Written: pinned.Published(written)}
	if inHead := c.store.Log().Needs(b, func(blocklog.PinID) bool { return false }); inHead {
		wanted.Through = pinned.Published(c.mark)
		wanted.Through.Seq = uint64(c.lineage.Through)
	}
	block := make([]byte, blockSize)
	for _, lender := range slices.Clone(*lenders) {
		ctx, cancel := context.WithTimeout(ctx, lendTimeout)
		err := agentapi.LendBlock.Call(ctx, c.Peers, string(lender.Node), wanted, block)
		cancel()
		if err == nil && blocklog.Checksum(b.Block, block) == b.Sum {
			return block
		}
		if call.Reason(err) != agentapi.BadBlock {
			*lenders = slices.DeleteFunc(*lenders, func(p rep.Placement) bool { return p == lender })
		}
	}
	return nil
}

func (s *Service) lend(_ context.Context, in agentapi.WantedBlock) ([]byte, error) {
	c, err := s.find(engine.VolumeID(in.Volume))
	if err != nil {
		return nil, err
	}
	b := blocklog.BadBlock{Block: blocklog.Block(in.Block), Stamp: blocklog.Seq(in.Stamp), Sum: in.Sum}
	data, err := c.store.Log().Lend(b, c.lineage.Covers)
	if errors.Is(err, blocklog.ErrNotExist) {
		data = c.lendRestamped(in)
	} else if err != nil {
		return nil, err
	}
	if data == nil || !c.agrees(b, pinned.MarkOf(in.Written)) {
		return nil, call.Refuse(agentapi.BadBlock, "node %s has no sound block %d that was written at %d", s.Node, in.Block, in.Stamp)
	}
	return data, nil
}

// lendRestamped finds the version under another stamp, as a secondary VM's copy gives
// it. It is the same if both copies had their blocks at one position.
func (c *subject) lendRestamped(in agentapi.WantedBlock) []byte {
	if !sameReign(pinned.Published(c.mark), in.Through) {
		return nil
	}
	block := blocklog.Block(in.Block)
	data, _ := c.store.Lend(block, rep.Seq(in.Stamp), min(c.lineage.Through, rep.Seq(in.Through.Seq)))
	if blocklog.Checksum(block, data) != in.Sum {
		return nil
	}
	return data
}

// agrees reports whether a block's stamp has meant that position on this copy from when it was found until now.
func (c *subject) agrees(b blocklog.BadBlock, written rep.Mark) bool {
	now, err := c.find(c.volume)
	return err == nil && now.store == c.store && c.lineage.Agrees(b.Block, b.Stamp, written) && now.lineage.Agrees(b.Block, b.Stamp, written)
}
