package blocklog

import (
	"slices"
	"strings"
)

const (
	// maxNotesBytes keeps a checkpoint, which holds every note, small enough to load.
	maxNotesBytes = 512 << 20
	// noteOverheadBytes is at least what the two lengths of a note take.
	noteOverheadBytes = 16
)

func (n Note) isSet() bool { return n.Value != nil }

// appendNotes encodes a uvarint count and, for each note, a uvarint length and
// the key, then a uvarint that is 0 for a deletion or else the value's length
// plus 1, and the value.
func appendNotes(b []byte, notes []Note) []byte {
	b = appendUvarints(b, uint64(len(notes)))
	for _, n := range notes {
		b = append(appendUvarints(b, uint64(len(n.Key))), n.Key...)
		if !n.isSet() {
			b = append(b, 0)
		} else {
			b = append(appendUvarints(b, uint64(len(n.Value))+1), n.Value...)
		}
	}
	return b
}

func parseNotes(d *decoder) []Note {
	var notes []Note
	for n := d.count(2); n > 0 && !d.bad; n-- {
		note := Note{Key: string(d.bytes(d.count(1)))}
		if length := d.count(1); length > 0 {
			note.Value = d.bytes(length - 1)
		}
		notes = append(notes, note)
	}
	return notes
}

func notesBytes(notes []Note) (total int64) {
	for _, n := range notes {
		total += int64(len(n.Key) + len(n.Value) + noteOverheadBytes)
	}
	return total
}

// noteTable holds the present notes. It overwrites a value in place unless a
// checkpoint may be reading it.
type noteTable struct {
	values map[string]noteValue
	bytes  int64
	// Values from before the last snapshot belong to an older generation.
	generation uint64
}

type noteValue struct {
	data       []byte
	generation uint64
}

func (t *noteTable) apply(notes []Note) {
	for _, n := range notes {
		old, ok := t.values[n.Key]
		if ok {
			t.bytes -= int64(len(n.Key) + len(old.data) + noteOverheadBytes)
		}
		if !n.isSet() {
			delete(t.values, n.Key)
			continue
		}
		if !ok || old.generation != t.generation {
			old.data = []byte{}
		}
		t.values[n.Key] = noteValue{append(old.data[:0], n.Value...), t.generation}
		t.bytes += int64(len(n.Key) + len(n.Value) + noteOverheadBytes)
	}
}

// list returns the notes with a prefix, sorted. They share the table's memory.
func (t *noteTable) list(prefix string) []Note {
	var notes []Note
	for key, value := range t.values {
		if strings.HasPrefix(key, prefix) {
			notes = append(notes, Note{key, value.data})
		}
	}
	slices.SortFunc(notes, func(a, b Note) int { return strings.Compare(a.Key, b.Key) })
	return notes
}

// snapshot returns all notes, in memory that will not change.
func (t *noteTable) snapshot() []Note {
	t.generation++
	return t.list("")
}

// Note returns a copy of a note's value, or nil if there is no such note.
func (l *Log) Note(key string) []byte {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Clone(l.notes.values[key].data)
}

// Notes returns copies of the notes whose keys start with prefix, sorted by key.
func (l *Log) Notes(prefix string) []Note {
	l.mu.RLock()
	defer l.mu.RUnlock()
	notes := l.notes.list(prefix)
	for i := range notes {
		notes[i].Value = slices.Clone(notes[i].Value)
	}
	return notes
}
