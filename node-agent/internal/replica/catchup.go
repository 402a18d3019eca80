package replica

import (
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Follow promises the epoch, and starts or resumes a catch-up towards a history.
func (s *Store) Follow(epoch rep.Epoch, history rep.History) error {
	return s.follow(epoch, history, false)
}

func (s *Store) follow(epoch rep.Epoch, history rep.History, held bool) error {
	var batch blocklog.Batch
	from := s.catchUp
	if from == nil {
		from = catchup.Level(s.state.History, s.state.Head.Seq)
		batch.Records = []blocklog.Record{{Kind: blocklog.Pin, Pin: wayBack}}
	}
	u, d := from.Restart(history), s.doubtOnLeaving(from.History.Common(history))
	if held {
		d = heldAt(s.state.Head.Seq)
	}
	batch.Notes = []blocklog.Note{promisedNote(epoch), encode(notePlan, u.WalkBases), encode(noteProgress, u.WalkProgress), d.note()}
	if err := s.log.Append(&batch); err != nil {
		return err
	}
	s.state.Promised, s.catchUp, s.doubt = epoch, u, d
	return nil
}

// CatchingUp reports whether the log's head may be no state that the volume ever had.
func (s *Store) CatchingUp() bool { return s.catchUp != nil }

// Plan returns the next range to fetch, once a part that ends at from is stored.
func (s *Store) Plan(from blocklog.Block) (rep.Range, error) {
	if s.catchUp == nil || max(from, s.catchUp.Next) >= blocklog.Blocks {
		return rep.Range{}, fmt.Errorf("nothing to fetch: %w", ErrOutOfStep)
	}
	u := *s.catchUp
	u.Next = max(u.Next, from)
	r := u.Range()
	var err error
	r.Also, r.To, err = s.log.Head().Changed(r.From, r.To, r.Since, catchup.MaxExtents)
	return r, err
}

// Fill stores a part.
func (s *Store) Fill(part rep.Part) error {
	u := s.catchUp
	if u == nil || part.Next <= u.Next || u.Head != 0 && part.Head != u.Head {
		return fmt.Errorf("part up to block %d at %d: %w", part.Next, part.Head, ErrOutOfStep)
	}
	return s.advance(part.Records, part.Next, part.Head)
}

// applyEarly stores a change that was made while the copy catches up. Its traits
// come with the summary, and its pin would keep no state that the volume ever had.
func (s *Store) applyEarly(change rep.Change) error {
	u := s.catchUp
	if u.Head != 0 && change.Seq != u.Head+1 {
		return fmt.Errorf("change %d after %d: %w", change.Seq, u.Head, ErrOutOfStep)
	}
	return s.advance(change.Records, u.Next, change.Seq)
}

func (s *Store) advance(records []blocklog.Record, next blocklog.Block, head rep.Seq) error {
	u := *s.catchUp
	u.Next, u.Head = next, head
	if err := s.log.Append(&blocklog.Batch{Records: records, Notes: []blocklog.Note{encode(noteProgress, u.WalkProgress)}}); err != nil {
		return err
	}
	*s.catchUp = u
	return nil
}

// BurnBridge frees the old state. The copy is then of no use until it is level.
func (s *Store) BurnBridge() error {
	if s.catchUp == nil || s.state.Incomplete {
		return nil
	}
	if err := s.log.Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Unpin, Pin: wayBack}}}); err != nil {
		return err
	}
	s.state.Incomplete = true
	return nil
}

// Commit moves the copy to the position that it has caught up to.
func (s *Store) Commit(summary rep.Summary) error {
	u := s.catchUp
	if u == nil || !u.Done() || u.Head != summary.Head.Seq {
		return fmt.Errorf("catch-up has not reached %d: %w", summary.Head.Seq, ErrOutOfStep)
	}
	next := rep.State{
		ID: s.state.ID, Promised: s.state.Promised, History: u.History,
		Head: summary.Head, Size: summary.Size, Origins: summary.Origins, Traits: summary.Traits,
	}
	batch := blocklog.Batch{Notes: s.standAt(&next)}
	if !s.state.Incomplete {
		batch.Records = []blocklog.Record{{Kind: blocklog.Unpin, Pin: wayBack}}
	}
	if err := s.log.Append(&batch); err != nil {
		return err
	}
	s.state, s.catchUp, s.doubt = next, nil, doubt{}
	return nil
}

// standAt returns the notes of a copy that lacks nothing at the next state.
func (s *Store) standAt(next *rep.State) []blocklog.Note {
	notes := []blocklog.Note{
		s.home.bootNote(),
		encode(noteHistory, next.History.Walk),
		encode(noteHead, func(c *codec.Codec) { walkHead(c, &next.Head, &next.Size) }),
		encode(noteTraits, next.Traits.Walk),
		{Key: notePlan},
		{Key: noteProgress},
		{Key: noteDoubt},
	}
	for _, old := range s.state.Origins {
		if next.Applied(old.Attachment) == 0 {
			notes = append(notes, blocklog.Note{Key: originKey(old.Attachment)})
		}
	}
	for _, origin := range next.Origins {
		if !slices.Contains(s.state.Origins, origin) {
			notes = append(notes, encode(originKey(origin.Attachment), origin.Walk))
		}
	}
	return notes
}
