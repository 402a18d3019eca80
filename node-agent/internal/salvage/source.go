package salvage

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const warnInUse = "a running agent has the folder, and what it changes meanwhile looks like damage"

// source is a copy that is open for reading, unless err is set.
type source struct {
	Copy
	remains *replica.Remains
	err     error
}

func openSource(ctx context.Context, fs disk.FS, dir, boot string) *source {
	label, labelErr := replica.ReadLabel(fs, dir)
	s := &source{Copy: Copy{
		Folder: dir, Volume: label.Volume, VolumeID: volumeID(dir, label), ReplicaID: label.ReplicaID, Node: label.Node,
	}}
	if labelErr != nil {
		s.warn("its name is not known: " + labelErr.Error())
	}
	r, err := replica.ReadRemains(ctx, fs, dir, boot)
	if err != nil {
		s.conclude(nil, err)
		return s
	}
	s.remains = r
	state := &r.State
	if state.ID != 0 {
		s.ReplicaID = fmt.Sprintf("%016x", state.ID)
	}
	s.Epoch, s.Sequence, s.Suspect = uint64(state.Head.Epoch), uint64(state.Head.Seq), state.Suspect
	s.LogFormat, s.ReplicaFormat, s.DiskBytes, s.Damage = r.Log.Version, r.Version, r.Log.DiskBytes, r.Log.Damage
	if json.Valid(state.Traits.Source) {
		s.Source = state.Traits.Source
	}
	// The log learns of growth only with the next write, and the volume is zeros beyond its size.
	s.SizeBytes = max(state.Size, min(label.SizeBytes, rep.MaxSize))
	if s.SizeBytes == 0 || !r.Current {
		s.findSize(ctx)
	}
	s.explain()
	return s
}

// volumeID prefers the folder's own name, unless it was renamed.
func volumeID(dir string, label replica.Label) string {
	if name := filepath.Base(dir); isID(name) || label.VolumeID == "" {
		return name
	}
	return label.VolumeID
}

// findSize makes room for every block that the log has.
func (s *source) findSize(ctx context.Context) {
	known := s.SizeBytes
	from := blocklog.Block((known + blockSize - 1) / blockSize)
	err := s.rescue(ctx, []blocklog.Extent{{Block: from, Count: rep.VolumeBlocks - from}}, false, func(p blocklog.Piece) error {
		if p.Kind == blocklog.Data {
			s.SizeBytes = max(s.SizeBytes, int64(p.Block+p.Count)*blockSize)
		}
		return nil
	})
	if err != nil {
		s.conclude(nil, err)
	} else if s.SizeBytes > known {
		s.warn("its size is not known, and is taken from its last block of data")
	}
}

func (s *source) explain() {
	r := s.remains
	for _, w := range []struct {
		applies bool
		text    string
	}{
		{r.State.Incomplete, "it was catching up and had given up its earlier state: its blocks are a mix of old and new"},
		{r.CatchingUp && !r.State.Incomplete, "it was catching up, or under a secondary VM: it is read as it was before, at its position"},
		{r.State.Traits.Access == rep.Moving, "it is a mirror's copy in the middle of applying a round: its blocks are a mix of two rounds"},
		{r.State.Traits.Access == rep.Unfinished, "its first mirroring or its migration had not finished: blocks are missing"},
		{r.State.Traits.Access == rep.Fenced, "it is fenced by a migration: the other site may have newer data"},
		{r.State.Head.Seq == 0 && r.Current, "it has never held a state of the volume"},
		{r.State.Suspect, "it is suspect, after a reboot, a failed sync or a tear: writes that the guest had not flushed may be missing"},
		{r.Log.TornBytes > 0, fmt.Sprintf("the last %d bytes of its log are torn and were not known to be synced: they are left out", r.Log.TornBytes)},
		{!r.Current, "batches after its position are missing, so no block is sure"},
	} {
		if w.applies {
			s.warn(w.text)
		}
	}
}

func (s *source) warn(text string) { s.Warnings = append(s.Warnings, text) }

func (s *source) name() string { return cmp.Or(s.Volume, s.VolumeID) }

func (s *source) close() {
	if s.remains != nil {
		s.remains.Log.Close()
	}
}

func (s *source) rescue(ctx context.Context, ranges []blocklog.Extent, read bool, visit func(blocklog.Piece) error) error {
	return s.remains.Log.Rescue(ctx, ranges, read, func(p blocklog.Piece) error {
		p.Sure = p.Sure && s.remains.Current
		return visit(p)
	})
}

func (s *source) incomplete() bool {
	state := &s.remains.State
	return state.Incomplete || state.Traits.Access == rep.Moving || state.Traits.Access == rep.Unfinished || state.Head.Seq == 0 && s.remains.Current
}

// unfitness orders copies by what can be had of them, whatever their positions.
func (s *source) unfitness() int {
	switch {
	case s.err != nil:
		return 2
	case s.incomplete():
		return 1
	}
	return 0
}

// mark names the state that the copy holds, if that is known beyond doubt.
func (s *source) mark() (rep.Mark, bool) {
	if s.unfitness() > 0 || !s.remains.Current {
		return rep.Mark{}, false
	}
	state := &s.remains.State
	return state.Mark(), state.History.Holds(state.Mark(), state.Head.Seq)
}

func (s *source) levelWith(other *source) bool {
	ours, ok := s.mark()
	theirs, known := other.mark()
	return ok && known && ours == theirs
}

func (s *source) divergedFrom(newest *source) bool {
	ours, ok := s.mark()
	theirs, known := newest.mark()
	return ok && known && !newest.remains.State.History.Holds(ours, theirs.Seq)
}

// conclude sums up the copy once its blocks are tallied, or cannot be.
func (s *source) conclude(t *tally, err error) {
	if err != nil {
		if errors.Is(err, blocklog.ErrUnsupported) {
			err = fmt.Errorf("%w: use a later godwit", err)
		}
		s.err, s.State, s.Damage = err, Unreadable, append(s.Damage, err.Error())
		return
	}
	s.DataBytes, s.Ranges, s.Damage = t.data, t.ranges(), s.remains.Log.Damage
	switch {
	case s.incomplete():
		s.State = Incomplete
	case s.remains.Log.Unbounded || !s.remains.Current || slices.ContainsFunc(s.Ranges, func(r Range) bool { return r.Fault != Unfetched }):
		s.State = Damaged
	case len(s.Ranges) > 0:
		s.State = NeedsSource
	default:
		s.State = Whole
	}
}
