package scrub

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
)

// Copies are compared by the checksums in their maps, which a scrub has checked
// against their disks. That needs no pin: in one reign every level copy passes
// through the same states, and a block's stamp says since when it has been as it is.
// So each stretch is compared at the last position that all copies had reached, and
// a block that was written after that position is left out.

// listBlocks bounds the checksums in one listing.
const listBlocks = 16384

func (s *Service) list(_ context.Context, in agentapi.Stretch) (out agentapi.Listing, err error) {
	before, from, err := s.findStretch(in)
	if err != nil {
		return out, err
	}
	records, err := before.store.Log().Head().Sums(from, listBlocks)
	if errors.Is(err, blocklog.ErrCorrupt) {
		return out, call.Refuse(agentapi.BadBlock, "the copy on node %s: %v", s.Node, err)
	} else if err != nil {
		return out, err
	}
	after, err := s.find(before.volume)
	if err != nil {
		return out, err
	}
	out.Before, out.After = pinned.Published(before.mark), pinned.Published(after.mark)
	if !before.level || !after.level || before.store != after.store || !sameReign(out.Before, out.After) {
		return out, call.Refuse(agentapi.NotServing, "the copy on node %s is catching up", s.Node)
	}
	for _, r := range records {
		out.Runs = append(out.Runs, agentapi.Run{Count: uint64(r.Count), Kind: uint8(r.Kind), Stamp: uint64(r.Stamp), Sums: r.Sums})
	}
	return out, nil
}

func sameReign(a, b agentapi.Mark) bool { return a.Epoch == b.Epoch && a.Primary == b.Primary }

func (s *Service) compare(ctx context.Context, in agentapi.Comparison) (agentapi.Compared, error) {
	out := agentapi.Compared{Next: in.Offset, Differs: map[string][]agentapi.Range{}}
	if err := checkOffset(in.Offset); err != nil {
		return out, err
	}
	if len(in.Copies) < 2 {
		return out, errors.New("a comparison takes two copies or more")
	}
	for ends, ranges := time.Now().Add(turn), 0; out.Next < agentapi.LogBytes && time.Now().Before(ends) && ranges < maxRanges; {
		listings, count, err := s.gather(ctx, in, out.Next)
		if err != nil {
			return out, err
		}
		ranges = 0
		for i, other := range in.Copies[1:] {
			differ(listings[0], listings[i+1], count, func(at, n uint64) {
				out.Differs[other.Node] = appendRange(out.Differs[other.Node], blocklog.Block(uint64(out.Next/blockSize)+at), blocklog.Block(n))
			})
			ranges += len(out.Differs[other.Node])
		}
		out.Next += int64(count) * blockSize
	}
	return out, nil
}

// gather returns each copy's listing from an offset, and how many blocks they all cover.
func (s *Service) gather(ctx context.Context, in agentapi.Comparison, offset int64) ([]agentapi.Listing, uint64, error) {
	listings := make([]agentapi.Listing, len(in.Copies))
	group, ctx := errgroup.WithContext(ctx)
	for i, c := range in.Copies {
		group.Go(func() (err error) {
			listings[i], err = agentapi.ListSums.Call(ctx, s.Peers, c.Node, agentapi.Stretch{Volume: in.Volume, Replica: c.Replica, Offset: offset})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, 0, err
	}
	shared := uint64(agentapi.LogBytes-offset) / blockSize
	for i, l := range listings {
		if !sameReign(l.Before, listings[0].Before) {
			return nil, 0, call.Refuse(agentapi.NotServing, "the volume is changing its primary")
		}
		count := blocksIn(l)
		if count == 0 {
			return nil, 0, fmt.Errorf("node %s sent a malformed listing", in.Copies[i].Node)
		}
		shared = min(shared, count)
	}
	return listings, shared, nil
}

// blocksIn returns zero for a listing that makes no sense.
func blocksIn(l agentapi.Listing) (count uint64) {
	for _, r := range l.Runs {
		sums := uint64(0)
		if blocklog.Kind(r.Kind) == blocklog.Data {
			sums = r.Count
		}
		if r.Count == 0 || r.Count > uint64(blocklog.Blocks) || uint64(len(r.Sums)) != sums {
			return 0
		}
		count += r.Count
	}
	return count
}

// differ tells, in order, of those of the first count blocks that two listings disagree about.
func differ(a, b agentapi.Listing, count uint64, tell func(at, n uint64)) {
	position := min(a.Before.Seq, b.Before.Seq)
	var x, y agentapi.Run
	for at := uint64(0); at < count; {
		if x.Count == 0 {
			x, a.Runs = a.Runs[0], a.Runs[1:]
		}
		if y.Count == 0 {
			y, b.Runs = b.Runs[0], b.Runs[1:]
		}
		n := min(x.Count, y.Count, count-at)
		switch {
		case x.Stamp != y.Stamp && (position < x.Stamp && x.Stamp <= a.After.Seq || position < y.Stamp && y.Stamp <= b.After.Seq):
		case x.Kind != y.Kind:
			tell(at, n)
		case len(x.Sums) > 0:
			for i := range n {
				if x.Sums[i] != y.Sums[i] {
					tell(at+i, 1)
				}
			}
		}
		at, x, y = at+n, skip(x, n), skip(y, n)
	}
}

func skip(r agentapi.Run, n uint64) agentapi.Run {
	r.Count, r.Sums = r.Count-n, r.Sums[min(n, uint64(len(r.Sums))):]
	return r
}
