package replica

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Remains is a copy that is read without being opened, in the state from which it
// would serve: that before any unfinished catch-up, unless it is Incomplete.
type Remains struct {
	Log *blocklog.Remains
	// State lacks whatever was noted only in a lost part of the log.
	State rep.State
	// Version is that of the copy's format, or 0 if its identity is lost.
	Version int
	// Current means that no missing batch can have moved State.Head. If not, even
	// blocks that the log is sure of may be of no state that the volume had.
	Current bool
	// CatchingUp means that the log goes on past the state.
	CatchingUp bool
}

// ReadRemains reads a copy's folder and changes nothing. Boot is as in Home. The caller closes the Log.
func ReadRemains(ctx context.Context, fsys disk.FS, dir, boot string) (*Remains, error) {
	log, err := blocklog.ReadRemains(ctx, fsys, dir)
	if err != nil {
		return nil, err
	}
	s := &Store{home: &Home{FS: fsys, Dir: filepath.Dir(dir)}}
	r := &Remains{Log: log}
	if log.Note(noteIdentity) != nil {
		r.Version, err = formatVersion, s.load(log)
	} else {
		err = s.load(nameless{log})
		s.state.ID = 0
	}
	if err != nil {
		log.Close()
		return nil, err
	}
	r.State = s.state

	// A copy notes its head only while it is level, so a later head outdates a
	// catch-up whose end is among the missing batches.
	headAt, current := log.NotedIn(noteHead)
	progressAt, _ := log.NotedIn(noteProgress)
	preparedAt, _ := log.NotedIn(notePrepared)
	r.Current, r.CatchingUp = current, log.Note(noteProgress) != nil && progressAt >= headAt
	if step, decided := s.home.decidedStep(log.Note(notePrepared)); r.CatchingUp && decided && preparedAt >= headAt {
		r.State.Head.Seq, r.State.Size, r.CatchingUp = step.Seq, max(step.Size, r.State.Size), false
		if step.Fork {
			r.State.History = nil // It has left the primary's, and has no reign of its own yet.
		}
	}
	r.State.Incomplete = r.CatchingUp && !log.Revert(wayBack)

	_, err = disk.ReadFile(fsys, s.home.marker(filepath.Base(dir)))
	noted := log.Note(noteBoot)
	r.State.Suspect = !errors.Is(err, fs.ErrNotExist) || log.TornBytes > 0 || noted != nil && string(noted) != boot
	return r, nil
}

// decidedStep returns the step of a notePrepared, if Resolve would take it.
func (h *Home) decidedStep(note []byte) (Step, bool) {
	var p prepared
	c := codec.Decoder(note)
	if p.walk(&c); c.Finish() != nil {
		return Step{}, false
	}
	token, err := disk.ReadFile(h.FS, h.decisionPath(p.Decision))
	return p.Step, err == nil && bytes.Equal(token, p.Token)
}

// nameless lets a copy load whose identity was lost with its checkpoint.
type nameless struct{ notes }

func (n nameless) Note(key string) []byte {
	if key == noteIdentity {
		return encode(key, (&identity{version: formatVersion, id: 1}).walk).Value
	}
	return n.notes.Note(key)
}
