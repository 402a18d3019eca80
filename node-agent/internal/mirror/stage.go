package mirror

import (
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

// A round of one part is one change of the follower. A longer one is gathered in
// the stage, the half of the log that no client sees, and moved into place once it
// is whole. The stage is replicated like any block, so a round survives a failover
// of the follower, and readers and a forced promotion see the round before it.
// A blank follower has nothing to protect, and takes its first round in place.

// keepEarlierData notes that a new follower is not blank after all. Data that was
// here before, as in a retained volume, is not the source's to replace.
func (s *step) keepEarlierData() error {
	if !s.blank || len(s.State().Traits.Mirror) > 0 {
		return nil
	}
	changed, _, err := s.Log().Head().Changed(0, farcopy.StageStart, 0, 1)
	if len(changed) > 0 {
		s.blank, s.keep = false, s.State().Head.Seq
	}
	return err
}

// admit finds the newest state that both sides have had, and refuses a source that
// would make this side lose anything that the user has not given up.
func (s *step) admit(h *farcopy.Hello) error {
	state := s.State()
	if s.role == leading {
		return errBothLead
	}
	var common farcopy.Junction
	for _, j := range []farcopy.Junction{{Ours: h.Junction.Theirs, Theirs: h.Junction.Ours}, s.junction} {
		if j.Ours.Seq >= common.Ours.Seq && state.History.Holds(j.Ours, state.Head.Seq) && h.History.Holds(j.Theirs, h.Head) {
			common = j
		}
	}
	if common.Ours.Seq < s.keep {
		return call.Refuse(agentapi.Diverged, "the copy that follows has writes that the source lacks. Nothing is discarded until you "+
			"run godwit mirror yield there, or godwit mirror promote --force there and yield at the source")
	}
	if s.pass != nil && (s.target != nil || common != s.junction || !h.History.Holds(farcopy.PassMark(s.pass), h.Head)) {
		s.dropPass()
	}
	s.role, s.junction = following, common
	s.session++
	return nil
}

// dropPass forgets a round that is not whole.
func (s *step) dropPass() {
	if s.pass != nil && s.target == nil {
		dropped := blocklog.Record{Kind: blocklog.Zero, Block: farcopy.StageStart, Count: blocklog.Blocks - farcopy.StageStart}
		if s.blank {
			dropped.Block, dropped.Count = 0, farcopy.StageStart
		}
		s.records = append(s.records, dropped)
	}
	s.pass, s.covered, s.target = nil, 0, nil
}

// take stores a part that has been checked, after which the round is at pass.
func (s *step) take(session uint64, p *farcopy.Part, pass *catchup.Plan) error {
	if s.session != session || s.role != following || s.moving {
		return farcopy.ErrSuperseded
	}
	inPlace := s.blank || s.pass == nil && pass.Done()
	if s.pass == nil {
		s.stagedSince = s.mark.Seq - 1
	}
	s.records, s.size = farcopy.Within(p.Records, max(p.Size, s.State().Size)), p.Size
	s.pass, s.covered, s.final = pass, max(s.covered, pass.Next), p.Final
	switch {
	case !inPlace:
		relocate(s.records, 0, farcopy.StageStart)
		s.moving, s.moved = pass.Done(), 0
	case pass.Done():
		s.arrive()
	}
	return nil
}

// relocate moves records by the distance between two blocks. A checksum covers its block's address.
func relocate(records []blocklog.Record, from, to blocklog.Block) {
	for i := range records {
		r := &records[i]
		r.Block += to - from
		for j := range r.Sums {
			r.Sums[j] = blocklog.Checksum(r.Block+blocklog.Block(j), r.Data[j*blockSize:][:blockSize])
		}
	}
}

// arrive ends a round: with this step, the volume equals the source.
func (s *step) arrive() {
	s.junction, s.keep, s.yielded = farcopy.Junction{Ours: s.mark, Theirs: farcopy.PassMark(s.pass)}, s.mark.Seq, false
	if s.final {
		s.role = leading
	}
	s.blank, s.pass, s.covered, s.moving, s.moved, s.final = false, nil, 0, false, 0, false
}
