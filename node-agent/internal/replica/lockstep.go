package replica

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// The copy under a secondary VM is always in a catch-up, from one commit to the
// next. Package ioswitch appends blocks to its log, stamped above its head, and a
// Step makes them its state. Until then it can return to the last commit, and any
// primary can mend it, like any copy whose catch-up was cut short.

// notePrepared is a Step that waits for its decision, with the Decision.
const notePrepared = "lockstep/prepared"

// Step moves a held copy to the state that its log has reached.
type Step struct {
	Seq  rep.Seq
	Size int64
	// Fork means that the state is the secondary VM's own, which the primary never had.
	Fork bool
}

// Decision makes the steps of several copies on one node atomic. They all take
// effect if a file in the first copy's folder holds the token, and otherwise none does.
type Decision struct {
	First string
	Token []byte
}

type prepared struct {
	Step
	Decision
}

func (p *prepared) walk(c *codec.Codec) {
	codec.Uint(c, &p.Seq)
	codec.Uint(c, &p.Size)
	c.Bool(&p.Fork)
	first := []byte(p.First)
	c.Bytes(&first)
	p.First = string(first)
	c.Bytes(&p.Token)
	c.Require(filepath.IsLocal(p.First) && len(p.Token) > 0, "no decision")
}

func (h *Home) decisionPath(d Decision) string { return filepath.Join(h.Dir, d.First, "decided") }

// Decide is safe for concurrent use. Every copy must have synced its Prepare, which
// also ends its need of the decision before. After an error, Resolve finds the outcome.
func (s *Store) Decide(d Decision) error {
	return disk.WriteAtomic(s.home.FS, s.home.decisionPath(d), d.Token)
}

// Hold keeps the state of a copy that is level, as the one to return to.
func (s *Store) Hold() error {
	if s.catchUp != nil {
		return fmt.Errorf("the copy is catching up: %w", ErrOutOfStep)
	}
	return s.follow(s.state.Promised, s.state.History, true)
}

// Prepare notes a step whose blocks are all in the log.
func (s *Store) Prepare(step Step, d Decision) error {
	p := prepared{step, d}
	return s.log.Append(&blocklog.Batch{Notes: []blocklog.Note{encode(notePrepared, p.walk)}})
}

// Advance takes a step whose blocks are all in the log, and holds the new state.
func (s *Store) Advance(step Step) error {
	if s.catchUp == nil || s.state.Incomplete || step.Seq < s.state.Head.Seq || step.Fork && step.Seq == s.state.Head.Seq {
		return fmt.Errorf("step to %d from %d: %w", step.Seq, s.state.Head.Seq, ErrOutOfStep)
	}
	next := s.state
	if step.Fork {
		// A reign under this copy's own name ends what it has in common with the primary.
		next.History = next.History.Extend(rep.Reign{Epoch: next.Head.Epoch, Primary: next.ID, First: next.Head.Seq + 1})
	}
	next.Head.Seq, next.Size, next.Suspect = step.Seq, max(step.Size, next.Size), false
	plan, d := catchup.Level(next.History, step.Seq).Restart(next.History), heldAt(step.Seq)
	err := s.log.Append(&blocklog.Batch{
		Records: []blocklog.Record{{Kind: blocklog.Unpin, Pin: wayBack}, {Kind: blocklog.Pin, Pin: wayBack}},
		Notes: append(s.standAt(&next),
			encode(notePlan, plan.WalkBases), encode(noteProgress, plan.WalkProgress), d.note(), blocklog.Note{Key: notePrepared}),
	})
	if err == nil {
		s.state, s.catchUp, s.doubt = next, plan, d
	}
	return err
}

// Resolve takes a prepared step if it was decided, and otherwise forgets it. It
// comes before any other use of a copy that was held.
func (s *Store) Resolve() error {
	note := s.log.Note(notePrepared)
	if note == nil {
		return nil
	}
	var p prepared
	c := codec.Decoder(note)
	p.walk(&c)
	if err := c.Finish(); err != nil {
		return fmt.Errorf("note %q: %w: %w", notePrepared, blocklog.ErrCorrupt, err)
	}
	path := s.home.decisionPath(p.Decision)
	token, err := disk.ReadFile(s.home.FS, path)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case !bytes.Equal(token, p.Token):
		return s.noteAndSync(blocklog.Note{Key: notePrepared})
	}
	// The decision must not be lost once one copy has acted on it.
	if err := s.home.FS.SyncDir(filepath.Dir(path)); err != nil {
		return err
	}
	if err := s.Advance(p.Step); err != nil {
		return err
	}
	return s.log.Sync()
}
