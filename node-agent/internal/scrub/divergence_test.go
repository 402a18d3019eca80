package scrub

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	ft "github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestResumedCatchUpKeepsTheLastGoodCopyOfABlock(t *testing.T) {
	t.Run("no divergence", func(t *testing.T) {
		resumeOverABadBlock(t, func(f *fixture, node rep.Node) {
			ft.Must(t, f.Node(node).Visit(ft.VolumeID, func(h *host.Host) error {
				return h.Store().Follow(h.Store().State().Promised, h.Store().State().History)
			}))
		})
	})
	t.Run("another block has diverged with its stamp", func(t *testing.T) {
		resumeOverABadBlock(t, func(f *fixture, node rep.Node) {
			diverge(f, node, 9, ft.Noise(3, blockSize), f.subject(node).mark.Seq+1)
		})
	})
}

// resumeOverABadBlock streams a write to a copy that is catching up, and spoils it on the primary.
func resumeOverABadBlock(t *testing.T, begin func(*fixture, rep.Node)) {
	f := newFixture(t, "a", "b")
	primary := f.Membership().Primary
	other, data := otherThan(primary), ft.Noise(2, blockSize)
	d, err := f.Node(primary).Open(t.Context(), "ns/v")
	ft.Must(t, err)
	defer d.Close()
	begin(f, other)
	done, write := make(chan error, 1), ft.Writing(7*blockSize, data)
	write.Done = func(_ *blockio.Request, err error) { done <- err }
	d.Submit(write)
	ft.Must(t, <-done)
	f.rot(primary, "*.log", data)
	// The stream ends, and the next resumes the catch-up.
	ft.Must(t, f.Node(primary).Visit(ft.VolumeID, func(h *host.Host) error { h.LinkDown(other); h.LinkUp(other); return nil }))
	ft.Await(t, "a level copy", func() bool { return f.subject(other).level })
	copy(f.block(7), data)
	f.wantWhole(other)
	f.wantWhole(primary)
}

// store7 appends a version of block 7.
func store7(s *replica.Store, data []byte, stamp rep.Seq) error {
	records := replica.AppendThin(nil, 7, data)
	records[0].Stamp = stamp
	return s.Log().Append(&blocklog.Batch{Records: records})
}

func TestLevelCopyTakesNothingFromAPinOfTheHistoryItLeft(t *testing.T) {
	f := newFixture(t, "a")
	theirs, ours := twinVersions(t)
	f.Write(7*blockSize, theirs)
	ft.Must(t, f.Node("a").Visit(ft.VolumeID, func(h *host.Host) error {
		s, old := h.Store(), *h.Store().State()
		records := replica.AppendThin(nil, 7, ours)
		records[0].Stamp = old.Head.Seq
		_, err := s.Pin(40, 0)
		return errors.Join(err,
			s.Follow(old.Promised, old.History.Extend(rep.Reign{Epoch: old.Promised, Primary: 99, First: old.Head.Seq - 1})),
			s.Fill(rep.Part{Next: blocklog.Blocks, Head: old.Head.Seq + 1, Records: records}),
			s.Commit(rep.Summary{Head: s.State().Head, Size: old.Size, Origins: old.Origins}))
	}))
	f.rot("a", "*.log", ours)
	c := f.subject("a")
	_, err := c.scrubTurn(t.Context(), 7, 8)
	ft.Must(t, err)
	got := make([]byte, blockSize)
	if _, err := c.store.Log().Head().Read(7, got); err == nil {
		t.Fatalf("the head was mended, and with the other side's write: %t", bytes.Equal(got, theirs))
	}
}

func TestNoRestampedBlockIsLentFromTheHistoryBeingJoined(t *testing.T) {
	f := newFixture(t, "a")
	older, newer := twinVersions(t)
	f.Write(7*blockSize, older)
	written := f.subject("a").mark
	f.Write(0, f.block(0))
	f.Write(0, f.block(0))
	through := f.subject("a").mark
	f.rot("a", "*.log", older)
	ft.Must(t, f.Node("a").Visit(ft.VolumeID, func(h *host.Host) error {
		s, old := h.Store(), h.Store().State()
		return errors.Join(
			s.Follow(old.Promised, old.History.Extend(rep.Reign{Epoch: old.Promised, Primary: 99, First: written.Seq + 1})),
			store7(s, newer, through.Seq))
	}))
	lent, err := f.services["a"].lend(t.Context(), agentapi.WantedBlock{
		Volume: string(ft.VolumeID), Block: 7, Stamp: uint64(written.Seq), Sum: blocklog.Checksum(7, older),
		Written: pinned.Published(written), Through: pinned.Published(through),
	})
	if err == nil {
		t.Fatalf("a block was lent, and it is the other history's: %t", bytes.Equal(lent, newer))
	}
}

// diverge leaves a copy as one that wrote a block with a stamp that the primary gives
// to something else, and has begun to catch up.
func diverge(f *fixture, node rep.Node, block blocklog.Block, data []byte, stamp rep.Seq) {
	ft.Must(f.t, f.Node(node).Visit(ft.VolumeID, func(h *host.Host) error {
		s, old := h.Store(), *h.Store().State()
		own := replica.AppendThin(nil, block, data)
		own[0].Stamp = stamp
		return errors.Join(
			s.Follow(old.Promised, old.History.Extend(rep.Reign{Epoch: old.Promised, Primary: 99, First: stamp})),
			s.Fill(rep.Part{Next: blocklog.Blocks, Head: stamp, Records: own}),
			s.Commit(rep.Summary{Head: rep.Position{Epoch: old.Promised, Seq: stamp}, Size: old.Size, Origins: old.Origins}),
			s.Follow(old.Promised, old.History))
	}))
}

func TestNoVersionIsTakenFromTheOtherSideOfADivergence(t *testing.T) {
	f := newFixture(t, "a", "b")
	theirs, ours := twinVersions(t)
	f.Write(7*blockSize, ours)
	primary := f.Membership().Primary
	diverge(f, otherThan(primary), 7, theirs, f.subject(primary).mark.Seq)
	f.rot(primary, "*.log", ours)
	f.rot(primary, "*.log", f.block(8))
	read := &blockio.Request{Op: blockio.Read, Offset: 7 * blockSize, Length: blockSize}
	if err := f.Do(read); err == nil {
		t.Fatalf("a block that no copy has was read, and it is the other side's: %t", bytes.Equal(read.Data.B, theirs))
	}
	// Block 8 is from before the divergence.
	if found, err := f.subject(primary).scrubTurn(t.Context(), 7, 9); err != nil || found.Mended != 1 || !slices.Equal(found.Damaged, appendRange(nil, 7, 1)) {
		t.Fatalf("found %+v: %v", found, err)
	}
}

func TestStaleCopyLendsNothingThatAnotherReignWrote(t *testing.T) {
	f := newFixture(t, "a")
	data := ft.Noise(2, blockSize)
	f.Write(7*blockSize, data)
	written := pinned.Published(f.subject("a").mark)
	wanted := agentapi.WantedBlock{Volume: string(ft.VolumeID), Block: 7, Stamp: written.Seq, Sum: blocklog.Checksum(7, data), Written: written}
	if lent, err := f.services["a"].lend(t.Context(), wanted); !bytes.Equal(lent, data) {
		t.Fatalf("its own reign's block was not lent: %v", err)
	}
	wanted.Written.Epoch++
	if _, err := f.services["a"].lend(t.Context(), wanted); call.Reason(err) != agentapi.BadBlock {
		t.Fatalf("another reign's block was lent: %v", err)
	}
}
