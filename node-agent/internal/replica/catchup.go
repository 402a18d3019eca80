package replica

import (
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// wayBack is the pin that keeps a copy's old state during a catch-up.
const wayBack blocklog.PinID = 1

// maxSpans bounds a plan, which grows by one span per interruption.
const maxSpans = 64

// catchUp is the follower's side of the one way to catch up: a pass over the
// address space that fetches each block that either side changed since a base.
//
// The invariant: a block whose stamp is at most its base holds what it held at
// that base, in history. So it equals the primary's unless the primary's stamp is
// above the base. Lowering a base keeps this true, which is how a catch-up
// resumes under another primary.
type catchUp struct {
	history rep.History
	// spans give the bases from next upwards. Below next the base is head,
	// because every later change is applied as it comes.
	spans []span
	next  blocklog.Block
	head  rep.Seq
}

// span runs up to the next span.
type span struct {
	from blocklog.Block
	base rep.Seq
}

func (u *catchUp) walkPlan(c *codec.Codec) {
	u.history.Walk(c)
	for i := range codec.List(c, &u.spans, maxSpans) {
		s := &u.spans[i]
		codec.Uint(c, &s.from)
		codec.Uint(c, &s.base)
		c.Require(s.from < blocklog.Blocks && (i == 0 || s.from > u.spans[i-1].from), "spans out of order")
	}
	c.Require(len(u.spans) > 0 && u.spans[0].from == 0, "spans do not start at block 0")
}

func (u *catchUp) walkProgress(c *codec.Codec) {
	codec.Uint(c, &u.next)
	codec.Uint(c, &u.head)
	c.Require(u.next <= blocklog.Blocks, "block out of range")
}

// spanAt returns the index of the span that holds a block.
func (u *catchUp) spanAt(block blocklog.Block) int {
	i := len(u.spans) - 1
	for u.spans[i].from > block {
		i--
	}
	return i
}

// restart returns a new pass towards a history, which keeps what this one achieved.
func (u *catchUp) restart(history rep.History) *catchUp {
	common := u.history.Common(history)
	restarted := &catchUp{history: history}
	add := func(s span) {
		s.base = min(s.base, common)
		switch last := len(restarted.spans) - 1; {
		case last+1 == maxSpans:
			restarted.spans[last].base = min(restarted.spans[last].base, s.base)
		case last < 0 || restarted.spans[last].base != s.base:
			restarted.spans = append(restarted.spans, s)
		}
	}
	if u.next > 0 {
		add(span{0, u.head})
	}
	if u.next < blocklog.Blocks {
		for _, s := range u.spans[u.spanAt(u.next):] {
			add(span{max(s.from, u.next), s.base})
		}
	}
	return restarted
}

// Follow promises the epoch, and starts or resumes a catch-up towards a history.
func (s *Store) Follow(epoch rep.Epoch, history rep.History) error {
	var batch blocklog.Batch
	from := s.catchUp
	if from == nil {
		from = &catchUp{history: s.state.History, next: blocklog.Blocks, head: s.state.Head.Seq}
		batch.Records = []blocklog.Record{{Kind: blocklog.Pin, Pin: wayBack}}
	}
	u := from.restart(history)
	batch.Notes = []blocklog.Note{promisedNote(epoch), encode(notePlan, u.walkPlan), encode(noteProgress, u.walkProgress)}
	if err := s.log.Append(&batch); err != nil {
		return err
	}
	s.state.Promised, s.catchUp = epoch, u
	return nil
}

// Plan returns the next range to fetch.
func (s *Store) Plan() (rep.Range, error) {
	u := s.catchUp
	if u == nil || u.next == blocklog.Blocks {
		return rep.Range{}, fmt.Errorf("nothing to fetch: %w", ErrOutOfStep)
	}
	i, end := u.spanAt(u.next), blocklog.Blocks
	if i+1 < len(u.spans) {
		end = u.spans[i+1].from
	}
	also, to, err := s.log.Head().Changed(u.next, end, u.spans[i].base, maxExtents)
	return rep.Range{From: u.next, To: to, Since: u.spans[i].base, Also: also}, err
}

// Fill stores a part.
func (s *Store) Fill(part rep.Part) error {
	u := s.catchUp
	if u == nil || part.Next <= u.next || u.head != 0 && part.Head != u.head {
		return fmt.Errorf("part up to block %d at %d: %w", part.Next, part.Head, ErrOutOfStep)
	}
	return s.advance(part.Records, part.Next, part.Head)
}

// applyEarly stores a change that was made while the copy catches up.
func (s *Store) applyEarly(change rep.Change) error {
	u := s.catchUp
	if u.head != 0 && change.Seq != u.head+1 {
		return fmt.Errorf("change %d after %d: %w", change.Seq, u.head, ErrOutOfStep)
	}
	return s.advance(change.Records, u.next, change.Seq)
}

func (s *Store) advance(records []blocklog.Record, next blocklog.Block, head rep.Seq) error {
	u := *s.catchUp
	u.next, u.head = next, head
	if err := s.log.Append(&blocklog.Batch{Records: records, Notes: []blocklog.Note{encode(noteProgress, u.walkProgress)}}); err != nil {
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
	if u == nil || u.next != blocklog.Blocks || u.head != summary.Head.Seq {
		return fmt.Errorf("catch-up has not reached %d: %w", summary.Head.Seq, ErrOutOfStep)
	}
	next := rep.State{
		ID: s.state.ID, Promised: s.state.Promised, History: u.history,
		Head: summary.Head, Size: summary.Size, Origins: summary.Origins,
	}
	batch := blocklog.Batch{Notes: s.standAt(&next)}
	if !s.state.Incomplete {
		batch.Records = []blocklog.Record{{Kind: blocklog.Unpin, Pin: wayBack}}
	}
	if err := s.log.Append(&batch); err != nil {
		return err
	}
	s.state, s.catchUp = next, nil
	return nil
}

// standAt returns the notes of a copy that lacks nothing at the next state.
func (s *Store) standAt(next *rep.State) []blocklog.Note {
	notes := []blocklog.Note{
		s.home.bootNote(),
		encode(noteHistory, next.History.Walk),
		encode(noteHead, func(c *codec.Codec) { walkHead(c, &next.Head, &next.Size) }),
		{Key: notePlan},
		{Key: noteProgress},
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
