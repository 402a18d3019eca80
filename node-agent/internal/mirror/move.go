package mirror

import (
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var errBadStage = call.Refuse(agentapi.BadBlock, "a block of the last round has gone bad on every far copy, so the source has to send it again")

// finishMove moves a whole round into place, if one is staged. It frees as much as
// it stores, so it does not yield to a full pool, which would leave reads waiting.
// The caller holds receiving.
func (e *end) finishMove() (standing, error) {
	st, err := e.standing()
	if err == nil && st.moving {
		err = e.checkStage(&st)
	}
	for err == nil && st.moving {
		st, err = e.change(rep.Errand{DataBytes: farcopy.PartBytes, Overdraw: true}, (*step).move)
	}
	if err == nil {
		_, err = e.reign.Run(e.reign.Context, rep.Errand{Durable: true}, nil)
	}
	return st, err
}

// checkStage reads what is left to move, since a move that cannot end costs the volume
// its last whole state. One that has begun is given up only when a source is there to
// replace it: until then, a copy that has the block may still return.
func (e *end) checkStage(st *standing) error {
	var swept rep.Part
	for from := farcopy.StageStart + st.moved; from < blocklog.Blocks; from = swept.Next {
		damaged, err := farcopy.ReadMending(e.reign.Context, e.reign, func() (bad []blocklog.CorruptError, err error) {
			swept, bad, err = st.sweepStage(e.reign.Log.Head(), from)
			return bad, err
		})
		if err == nil && damaged && st.moved == 0 {
			_, err = e.change(rep.Errand{Durable: true}, func(s *step) error { s.abandonMove(); return nil })
		}
		if err != nil {
			return err
		} else if damaged {
			return errBadStage
		}
	}
	return nil
}

func (st *standing) sweepStage(view blocklog.View, from blocklog.Block) (rep.Part, []blocklog.CorruptError, error) {
	return catchup.Sweep(view, rep.Range{From: from, To: blocklog.Blocks, Since: st.stagedSince}, farcopy.PartBytes)
}

// move takes a part of a whole round out of the stage and into place.
func (s *step) move() error {
	if s.idle = !s.moving; s.idle {
		return nil
	}
	from := farcopy.StageStart + s.moved
	swept, bad, err := s.sweepStage(s.Log().Head(), from)
	if err != nil {
		return err
	}
	if len(bad) > 0 {
		return &bad[0]
	}
	relocate(swept.Records, farcopy.StageStart, 0)
	s.records = append(swept.Records, blocklog.Record{Kind: blocklog.Zero, Block: from, Count: swept.Next - from})
	if s.moved = swept.Next - farcopy.StageStart; swept.Next == blocklog.Blocks {
		s.arrive()
	}
	return nil
}

// abandonMove drops a whole round, if one is staged. If some of it is in place, the
// volume is a mixture, which no one may read. The next round mends that as it does a
// failback: the blocks that were moved are this side's own changes since the junction.
func (s *step) abandonMove() {
	if s.moving {
		s.dropPass()
		s.blank, s.moving, s.moved, s.final = s.moved > 0, false, 0, false
	}
}
