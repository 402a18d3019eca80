package replica

import (
	"fmt"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A log has three kinds of pin. A checkpoint's is a change like any other, so each
// copy that is level gets it. The other two are one copy's own.
const (
	// wayBack keeps a copy's old state during a catch-up.
	wayBack blocklog.PinID = 1
	// Pins from firstFleeting on last no longer than the primary's reign.
	firstFleeting blocklog.PinID = 1 << 63
)

// ForCheckpoint reports whether a pin is a checkpoint's.
func ForCheckpoint(id blocklog.PinID) bool { return wayBack < id && id < firstFleeting }

// pin describes a checkpoint's pin.
type pin struct {
	rep.WantedPin
	at     rep.Mark
	size   int64
	source []byte
}

func (p *pin) walk(c *codec.Codec) {
	codec.Uint(c, &p.ID)
	codec.Uint(c, &p.From)
	codec.Uint(c, &p.Since)
	p.at.Walk(c)
	codec.Uint(c, &p.size)
	c.Bytes(&p.source)
}

// Snapshot is the volume at a pin. It is safe for concurrent use, and its view
// fails once the pin is dropped or the copy closed.
type Snapshot struct {
	blocklog.View
	Pin  blocklog.PinID
	At   rep.Mark
	Size int64
	// Source is where its unfetched blocks are.
	Source []byte
}

// Pin makes the change that gives every level copy a pin.
func (s *Store) Pin(id blocklog.PinID, size int64) (rep.Change, error) {
	if !ForCheckpoint(id) || s.pinIndex(id) >= 0 {
		return rep.Change{}, fmt.Errorf("pin %d is taken or out of range: %w", id, ErrRefused)
	}
	change := rep.Change{Seq: s.state.Head.Seq + 1, Size: max(size, s.state.Size), Pin: id}
	return change, s.Apply(change)
}

func (s *Store) pinIndex(id blocklog.PinID) int {
	return slices.IndexFunc(s.pins, func(p pin) bool { return p.ID == id })
}

// Snapshot returns a checkpoint's pin, or blocklog.ErrNotExist.
func (s *Store) Snapshot(id blocklog.PinID) (Snapshot, error) {
	i := s.pinIndex(id)
	if i < 0 {
		return Snapshot{}, fmt.Errorf("pin %d: %w", id, blocklog.ErrNotExist)
	}
	p := s.pins[i]
	view, err := s.log.At(id)
	return Snapshot{view, id, p.at, p.size, p.source}, err
}

// Fleeting pins the head of a primary, on this copy alone. Drop ends it.
func (s *Store) Fleeting() (Snapshot, error) {
	s.lastFleeting++
	id := firstFleeting + s.lastFleeting
	if err := s.log.Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Pin, Pin: id}}}); err != nil {
		return Snapshot{}, err
	}
	s.fleeting = append(s.fleeting, id)
	view, err := s.log.At(id)
	return Snapshot{view, id, s.state.Mark(), s.state.Size, s.state.Traits.Source}, err
}

// Drop has the next TendPins remove a fleeting pin.
func (s *Store) Drop(id blocklog.PinID) {
	if i := slices.Index(s.fleeting, id); i >= 0 {
		s.fleeting, s.dropped = slices.Delete(s.fleeting, i, i+1), append(s.dropped, id)
	}
}

// TendPins removes and narrows pins as far as it is told to. It is cheap when
// there is nothing to do.
func (s *Store) TendPins(pins rep.Pins, serving bool) error {
	if !serving {
		s.fleeting, s.dropped = nil, append(s.dropped, s.fleeting...)
	}
	for ; len(s.dropped) > 0; s.dropped = s.dropped[1:] {
		if err := s.unpin(s.dropped[0]); err != nil {
			return err
		}
	}
	for i := len(s.pins) - 1; i >= 0; i-- {
		p := &s.pins[i]
		at := slices.IndexFunc(pins.Wanted, func(w rep.WantedPin) bool { return w.ID == p.ID })
		switch {
		case at >= 0:
			if err := s.narrow(p, pins.Wanted[at]); err != nil {
				return err
			}
		case p.ID <= pins.Last:
			if err := s.unpin(p.ID); err != nil {
				return err
			}
			s.pins = slices.Delete(s.pins, i, i+1)
		}
	}
	return nil
}

func (s *Store) unpin(id blocklog.PinID) error {
	return s.log.Append(&blocklog.Batch{Records: []blocklog.Record{{Kind: blocklog.Unpin, Pin: id}}, Notes: []blocklog.Note{{Key: pinKey(id)}}})
}

func (s *Store) narrow(p *pin, wanted rep.WantedPin) error {
	if wanted.From <= p.From && wanted.Since <= p.Since {
		return nil
	}
	next := *p
	next.From, next.Since = max(p.From, wanted.From), max(p.Since, wanted.Since)
	if err := s.log.Append(&blocklog.Batch{Notes: []blocklog.Note{encode(pinKey(p.ID), next.walk)}}); err != nil {
		return err
	}
	*p = next
	return s.log.Narrow(p.ID, p.From, p.Since)
}

// Serves reports whether a checkpoint's pin still has every group of blocks, from
// that one on, that changed after since. Ask after reading: it only ever turns false.
func (s *Store) Serves(id blocklog.PinID, from blocklog.Block, since rep.Seq) bool {
	i := s.pinIndex(id)
	return i >= 0 && s.pins[i].From <= from && s.pins[i].Since <= since
}

// resumePins picks up after Open.
func (s *Store) resumePins() error {
	for _, id := range s.log.Pins() {
		if id >= firstFleeting {
			s.dropped, s.lastFleeting = append(s.dropped, id), max(s.lastFleeting, id-firstFleeting)
		}
	}
	for _, p := range s.pins {
		if err := s.log.Narrow(p.ID, p.From, p.Since); err != nil {
			return err
		}
	}
	return nil
}
