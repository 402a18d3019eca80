// Package salvage reads copies of volumes straight from their folders, with no
// agent and no cluster, however damaged they are. It never writes to them.
package salvage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// Options say what to read.
type Options struct {
	// Folders are data folders of nodes, or copies in them.
	Folders []string
	// Volume, as NAMESPACE/NAME or an ID, leaves out the copies of any other.
	Volume string
	// Progress, if set, is told how many bytes of a copy are settled.
	Progress func(done, total int64)
}

// Inspect describes every copy, each volume's newest first. It reads their maps,
// and with verify their data too.
func Inspect(ctx context.Context, o Options, verify bool) ([]Copy, error) {
	folders, err := find(o)
	if err != nil {
		return nil, err
	}
	var copies []*source
	for _, dir := range folders {
		s := openSource(ctx, disk.ReadOnly, dir, thisBoot())
		release, inUse := excludeAgent(dir)
		if release(); inUse {
			s.warn(warnInUse)
		}
		if s.err == nil {
			tally := newTally(s.SizeBytes, o.Progress)
			err := s.rescue(ctx, tally.whole(), verify, func(p blocklog.Piece) error {
				tally.add(p)
				return nil
			})
			s.conclude(tally, err)
		}
		if s.close(); ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		copies = append(copies, s)
	}
	rank(copies)
	described := make([]Copy, len(copies))
	for i, s := range copies {
		described[i] = s.Copy
	}
	return described, nil
}

// Result describes a salvaged image. Its Copy is the one whose state the image
// has, with the ranges that are still in doubt after the others filled what they could.
type Result struct {
	Copy
	// Others are the other copies that were given.
	Others []Other `json:"others,omitempty"`
	// MaybeOld means that one of those cannot show that it has no later writes.
	MaybeOld bool `json:"maybeOld"`
}

// Other is what another copy gave to an image.
type Other struct {
	Folder      string `json:"folder"`
	FilledBytes int64  `json:"filledBytes"`
	// Error is why it could not be read.
	Error string `json:"error,omitempty"`
}

// Salvage writes the data of one volume's newest copy, each block at most once, to an
// image that starts as zeros. No agent can start on the folders meanwhile, and it
// refuses those on which one has, unless live is set. Damage is in the Result, and no error.
func Salvage(ctx context.Context, o Options, live bool, write func(offset int64, data []byte) error) (Result, error) {
	folders, err := find(o)
	if err != nil {
		return Result{}, err
	}
	if len(folders) == 0 {
		return Result{}, errors.New("the folders hold no copy of any volume")
	}
	var copies []*source
	for _, dir := range folders {
		release, inUse := excludeAgent(dir)
		defer release()
		if inUse && !live {
			return Result{}, fmt.Errorf("a running agent has %s: stop it, or give --live if that copy is out of service", dir)
		}
		s := openSource(ctx, disk.ReadOnly, dir, thisBoot())
		defer s.close()
		if inUse {
			s.warn(warnInUse)
		}
		if copies = append(copies, s); s.VolumeID != copies[0].VolumeID {
			return Result{}, fmt.Errorf("the folders hold more than one volume, such as %s and %s: choose one with --volume", copies[0].name(), s.name())
		}
	}
	if ctx.Err() != nil {
		return Result{}, context.Cause(ctx)
	}
	return combine(ctx, copies, o.Progress, write)
}

// rank sorts copies by volume and then best first, and marks the newest of each.
func rank(copies []*source) {
	slices.SortStableFunc(copies, func(a, b *source) int {
		return cmp.Or(
			strings.Compare(a.VolumeID, b.VolumeID), cmp.Compare(a.unfitness(), b.unfitness()),
			cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.Sequence, a.Sequence), cmp.Compare(len(a.Damage), len(b.Damage)))
	})
	var newest *source
	for _, s := range copies {
		if newest == nil || newest.VolumeID != s.VolumeID {
			newest, s.Newest = s, s.unfitness() == 0
		} else if s.divergedFrom(newest) {
			s.warn("it has changes that the newest copy lacks: writes that were never completed, or those that a forced promotion gave up")
		} else {
			s.Newest = s.unfitness() == 0 && s.Epoch == newest.Epoch && s.Sequence == newest.Sequence
		}
	}
	// A name that only some copies' labels have is that of all.
	for _, s := range copies {
		for _, other := range copies {
			if s.Volume == "" && other.VolumeID == s.VolumeID {
				s.Volume = other.Volume
			}
		}
	}
}
