package replica

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A copy keeps its state in the log's notes, so that the state and the blocks it
// describes change in one atomic batch. Values are written with package codec.
const (
	// noteIdentity is the format version, the required feature flags and the replica ID.
	noteIdentity = "replica"
	// noteBoot is the boot in which the copy last lacked nothing. It is absent
	// after a clean close, and failedBoot after a failed sync.
	noteBoot = "boot"
	// notePromised is an epoch.
	notePromised = "promised"
	// noteHistory is a replication.History.
	noteHistory = "history"
	// noteHead is a position and the volume's size.
	noteHead = "head"
	// noteOrigin, followed by an attachment ID in hexadecimal, is a replication.Origin.
	noteOrigin = "origin/"
	// noteTraits is a replication.Traits.
	noteTraits = "traits"
	// notePin, followed by an ID in hexadecimal, is a pin.
	notePin = "pin/"
	// notePlan and noteProgress exist during a catch-up, and hold the two halves of a catchup.Plan.
	notePlan     = "catch-up/plan"
	noteProgress = "catch-up/progress"
	// noteDoubt is a doubt. It is absent if that is empty.
	noteDoubt = "catch-up/doubt"

	formatVersion = 1
	failedBoot    = "failed"
)

type identity struct {
	version, features uint64
	id                rep.ReplicaID
}

func (i *identity) walk(c *codec.Codec) {
	codec.Uint(c, &i.version)
	codec.Uint(c, &i.features)
	codec.Uint(c, &i.id)
}

func walkHead(c *codec.Codec, head *rep.Position, size *int64) {
	head.Walk(c)
	codec.Uint(c, size)
}

func encode(key string, walk func(*codec.Codec)) blocklog.Note {
	c := codec.Encoder(nil)
	walk(&c)
	return blocklog.Note{Key: key, Value: c.Encoded()}
}

func promisedNote(epoch rep.Epoch) blocklog.Note {
	return encode(notePromised, func(c *codec.Codec) { codec.Uint(c, &epoch) })
}

func originKey(id rep.AttachmentID) string { return noteOrigin + strconv.FormatUint(uint64(id), 16) }

func pinKey(id blocklog.PinID) string { return notePin + strconv.FormatUint(uint64(id), 16) }

// notes is the part of a log that load reads.
type notes interface {
	Note(key string) []byte
	Notes(prefix string) []blocklog.Note
}

// load decodes a copy's state, its pins, and its catch-up if one is under way.
func (s *Store) load(log notes) (err error) {
	state := &s.state
	read := func(note blocklog.Note, walk func(*codec.Codec)) {
		if note.Value == nil || err != nil {
			return
		}
		c := codec.Decoder(note.Value)
		walk(&c)
		if cause := c.Finish(); cause != nil {
			err = fmt.Errorf("note %q: %w: %w", note.Key, blocklog.ErrCorrupt, cause)
		}
	}
	note := func(key string) blocklog.Note { return blocklog.Note{Key: key, Value: log.Note(key)} }

	// The version is judged first, since a later one may lay out the rest differently.
	var who identity
	read(note(noteIdentity), who.walk)
	switch {
	case who.version > formatVersion:
		return fmt.Errorf("replica format %d, newest known is %d: %w", who.version, formatVersion, blocklog.ErrUnsupported)
	case who.features != 0:
		return fmt.Errorf("replica features %#x: %w", who.features, blocklog.ErrUnsupported)
	case who.id == 0:
		return fmt.Errorf("the log has no replica ID: %w", blocklog.ErrCorrupt)
	}
	state.ID = who.id
	read(note(notePromised), func(c *codec.Codec) { codec.Uint(c, &state.Promised) })
	read(note(noteHistory), state.History.Walk)
	read(note(noteHead), func(c *codec.Codec) { walkHead(c, &state.Head, &state.Size) })
	for _, n := range log.Notes(noteOrigin) {
		var origin rep.Origin
		read(n, origin.Walk)
		state.Origins = append(state.Origins, origin)
	}
	slices.SortFunc(state.Origins, func(a, b rep.Origin) int { return cmp.Compare(a.At.Seq, b.At.Seq) })
	read(note(noteTraits), state.Traits.Walk)
	for _, n := range log.Notes(notePin) {
		var p pin
		read(n, p.walk)
		s.pins = append(s.pins, p)
	}
	if plan := note(notePlan); plan.Value != nil {
		s.catchUp = new(catchup.Plan)
		read(plan, s.catchUp.WalkBases)
		read(note(noteProgress), s.catchUp.WalkProgress)
		read(note(noteDoubt), s.doubt.walk)
	}
	return err
}
