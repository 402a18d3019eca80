// Package replica stores one copy of a volume: a block log, plus the identity,
// position and history that replication needs. It does the disk jobs of a
// replication.Replica, and has no goroutines or clocks of its own.
//
// Inline jobs run on one goroutine at a time. Background jobs may run beside them.
package replica

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Home is where a node keeps its copies.
type Home struct {
	FS   disk.FS
	Dir  string
	Pool *blocklog.Pool
	Log  blocklog.Options
	// Boot differs each time the machine starts.
	Boot string
	// PartBytes bounds the data in one part of a catch-up.
	PartBytes int
}

// Store is an open copy.
type Store struct {
	home    *Home
	name    string
	log     *blocklog.Log
	state   rep.State
	catchUp *catchup.Plan
	doubt   doubt
	scratch scratch

	pins []pin
	// fleeting pins are in use, and dropped ones still in the log.
	fleeting, dropped []blocklog.PinID
	lastFleeting      blocklog.PinID
}

// Create makes an empty copy.
func (h *Home) Create(name string, id rep.ReplicaID) (*Store, error) {
	who := identity{version: formatVersion, id: id}
	log, err := h.Pool.Create(name, h.Log, []blocklog.Note{encode(noteIdentity, who.walk), h.bootNote()})
	if err != nil {
		return nil, err
	}
	return &Store{home: h, name: name, log: log, state: rep.State{ID: id}}, nil
}

// Open opens a copy, or returns blocklog.ErrNotExist. The caller says if it
// knows of a failed sync that Distrust may not have been able to record.
func (h *Home) Open(name string, distrusted bool) (*Store, error) {
	options := h.Log
	// What goes may have been acknowledged, and the next Open will not see that it went.
	options.Torn = func() error { return h.Distrust(name) }
	log, err := h.Pool.Open(name, options)
	if err != nil {
		return nil, err
	}
	s := &Store{home: h, name: name, log: log}
	if err = s.load(log); err == nil {
		err = s.resumePins()
	}
	if err == nil {
		s.state.Incomplete = s.catchUp != nil && !slices.Contains(log.Pins(), wayBack)
		err = s.Resolve()
	}
	if err == nil {
		err = s.judge(h.marker(name), distrusted)
	}
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	return s, nil
}

func (h *Home) bootNote() blocklog.Note { return blocklog.Note{Key: noteBoot, Value: []byte(h.Boot)} }

// marker is a file that says that a sync failed, since the log can then take no note.
func (h *Home) marker(name string) string { return filepath.Join(h.Dir, name, "sync-failed") }

// Distrust records, if the disk lets it, that a copy may have lost unsynced changes.
func (h *Home) Distrust(name string) error {
	path := h.marker(name)
	if _, err := disk.ReadFile(h.FS, path); err == nil {
		return h.FS.SyncDir(filepath.Dir(path)) // which takes no room
	}
	return disk.WriteAtomic(h.FS, path, nil)
}

// judge decides whether the copy may have lost changes that it acknowledged. It
// has not if it was closed cleanly, or if the kernel that took them still runs
// and its log was found whole.
func (s *Store) judge(marker string, distrusted bool) error {
	_, err := disk.ReadFile(s.home.FS, marker)
	marked := !errors.Is(err, fs.ErrNotExist)
	boot := s.log.Note(noteBoot)
	if marked || distrusted {
		s.state.Suspect = true
		if err := s.noteAndSync(blocklog.Note{Key: noteBoot, Value: []byte(failedBoot)}); err != nil || !marked {
			return err
		}
		return s.home.FS.Remove(marker)
	}
	if boot == nil {
		// The sync that precedes any acknowledgement makes this note durable.
		return s.log.Append(&blocklog.Batch{Notes: []blocklog.Note{s.home.bootNote()}})
	}
	s.state.Suspect = string(boot) != s.home.Boot
	return nil
}

func (s *Store) noteAndSync(note blocklog.Note) error {
	if err := s.log.Append(&blocklog.Batch{Notes: []blocklog.Note{note}}); err != nil {
		return err
	}
	return s.log.Sync()
}

// State returns the copy's state, which the store keeps current.
func (s *Store) State() *rep.State { return &s.state }

// Log gives access to the log's pressure, maintenance and statistics.
func (s *Store) Log() *blocklog.Log { return s.log }

// Close syncs the copy and notes that it lost nothing, so that it keeps its
// standing through a reboot. The note follows the data in the log, so it cannot
// survive without it.
func (s *Store) Close() error {
	note := blocklog.Note{Key: noteBoot}
	if s.state.Suspect {
		note.Value = []byte(failedBoot)
	}
	return errors.Join(s.noteAndSync(note), s.log.Close())
}

// Lead promises the epoch and starts a reign, from the state before any
// unfinished catch-up. From here on the copy defines the volume, so it lacks nothing.
func (s *Store) Lead(epoch rep.Epoch) error {
	if epoch <= s.state.Promised || s.state.Incomplete {
		return fmt.Errorf("bug: cannot lead epoch %d: promised %d, incomplete %t", epoch, s.state.Promised, s.state.Incomplete)
	}
	next := s.state
	next.Promised, next.Suspect = epoch, false
	next.Head = rep.Position{Epoch: epoch, Seq: next.Head.Seq + 1}
	next.History = next.History.Extend(rep.Reign{Epoch: epoch, Primary: next.ID, First: next.Head.Seq})
	batch := blocklog.Batch{Notes: append(s.standAt(&next), promisedNote(epoch))}
	if s.catchUp != nil {
		batch.Records = []blocklog.Record{{Kind: blocklog.Revert, Pin: wayBack}}
	}
	if err := s.log.Append(&batch); err != nil {
		return err
	}
	s.state, s.catchUp, s.doubt = next, nil, doubt{}
	return nil
}

// Fatal reports whether an error from a job leaves the copy unfit for service.
func Fatal(err error) bool {
	if err == nil {
		return false
	}
	var bad *blocklog.CorruptError
	var unfetched *blocklog.UnfetchedError
	harmless := errors.Is(err, blocklog.ErrNoSpace) || errors.Is(err, blocklog.ErrMismatch) ||
		errors.Is(err, ErrOutOfStep) || errors.Is(err, ErrRefused) || errors.As(err, &bad) || errors.As(err, &unfetched)
	return !harmless || errors.Is(err, blocklog.ErrFailed)
}
