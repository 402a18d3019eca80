package salvage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	volumeBlocks = 260
	// The volume ends within its last block.
	volumeBytes = volumeBlocks*blockSize - 512
	someID      = "0b5c8f0e-6a57-4c5e-9a53-0d1f6f3c2a11"
	copyDir     = "/data/volumes/" + someID
	boot        = "boot"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// version names a block's contents. Zero is zeros.
type version uint32

const unfetched = ^version(0)

func contents(block int, v version) []byte {
	if v == 0 || v == unfetched {
		return zeroBlock[:]
	}
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(block)<<32|uint64(v)), blockSize/8)
}

// node is one copy on a disk of its own.
type node struct {
	*replica.Store
	t    testing.TB
	disk *memdisk.Disk
	home *replica.Home
}

func newNode(t testing.TB, id rep.ReplicaID) *node {
	n := &node{t: t}
	n.mount(memdisk.New(0))
	var err error
	n.Store, err = n.home.Create(someID, id)
	must(t, err)
	must(t, n.home.WriteLabel(someID, replica.Label{Volume: "team/db", VolumeID: someID, SizeBytes: volumeBytes}))
	return n
}

func (n *node) mount(d *memdisk.Disk) {
	pool, err := blocklog.NewPool(d, path.Dir(copyDir), blocklog.PoolOptions{Reserve: 8 << 20})
	must(n.t, err)
	n.disk, n.home = d, &replica.Home{
		FS: d, Dir: path.Dir(copyDir), Pool: pool, Boot: boot, PartBytes: 8 * blockSize,
		Log: blocklog.Options{SegmentBytes: 16 * blockSize},
	}
}

func (n *node) reopen(d *memdisk.Disk) {
	n.mount(d)
	var err error
	n.Store, err = n.home.Open(someID, false)
	must(n.t, err)
}

func (n *node) maintain(steps int) {
	for ; steps > 0 && n.Log().NeedsMaintenance(true); steps-- {
		must(n.t, n.Log().Maintain(true))
	}
}

// files returns the paths of the copy's files whose names end so.
func (n *node) files(suffix string) (paths []string) {
	entries, err := n.disk.List(copyDir)
	must(n.t, err)
	for _, e := range entries {
		if strings.HasSuffix(e.Name, suffix) {
			paths = append(paths, path.Join(copyDir, e.Name))
		}
	}
	return paths
}

func (n *node) edit(file string, change func([]byte) []byte) {
	b, err := disk.ReadFile(n.disk, file)
	must(n.t, errors.Join(err, disk.WriteAtomic(n.disk, file, change(b))))
}

func (n *node) remove(suffix string) {
	for _, file := range n.files(suffix) {
		must(n.t, n.disk.Remove(file))
	}
}

// spoil flips a byte in each record of a block, or in the first only.
func (n *node) spoil(block int, v version, all bool) {
	for _, file := range n.files("") {
		done := false
		n.edit(file, func(b []byte) []byte {
			for at := bytes.Index(b, contents(block, v)); at >= 0 && (all || !done); at = bytes.Index(b, contents(block, v)) {
				b[at+100], done = ^b[at+100], true
			}
			return b
		})
		if done && !all {
			return
		}
	}
}

// volume is a primary, a backup, and every state that they have been through.
type volume struct {
	t               testing.TB
	primary, backup *node
	// level means that the backup gets each change.
	level   bool
	states  map[rep.Position][]version
	written version
}

func newVolume(t testing.TB) *volume {
	v := &volume{t: t, primary: newNode(t, 1), backup: newNode(t, 2)}
	v.states = map[rep.Position][]version{{}: make([]version, volumeBlocks)}
	v.lead()
	v.catchUp(-1)
	return v
}

func (v *volume) now() []version { return v.states[v.primary.State().Head] }

func (v *volume) lead() {
	before := v.now()
	must(v.t, v.primary.Lead(v.primary.State().Promised+1))
	must(v.t, v.primary.Log().Sync())
	v.states[v.primary.State().Head], v.level = before, false
}

func (v *volume) replicate(state []version, change rep.Change, err error) {
	must(v.t, err)
	if v.states[v.primary.State().Head] = state; v.level {
		must(v.t, v.backup.Apply(change))
	}
}

func (v *volume) change(kind blocklog.Kind, first, count int) {
	state := slices.Clone(v.now())
	records := []blocklog.Record{{Kind: kind, Block: blocklog.Block(first), Count: blocklog.Block(count)}}
	var data []byte
	v.written++
	for b := first; b < first+count; b++ {
		state[b] = map[blocklog.Kind]version{blocklog.Data: v.written, blocklog.Unfetched: unfetched}[kind]
		if kind == blocklog.Data {
			data = append(data, contents(b, v.written)...)
		}
	}
	if kind == blocklog.Data {
		records = replica.AppendThin(nil, blocklog.Block(first), data)
	}
	change, err := v.primary.Edit(records, volumeBytes, nil)
	v.replicate(state, change, err)
}

// catchUp stops after that many parts, unless they are negative.
func (v *volume) catchUp(parts int) {
	state := v.primary.State()
	v.level = false
	must(v.t, v.backup.Follow(state.Promised, state.History))
	for next := blocklog.Block(0); next < blocklog.Blocks; parts-- {
		if parts == 0 {
			return
		}
		r, err := v.backup.Plan(0)
		must(v.t, err)
		part, _, err := v.primary.Sweep(r)
		must(v.t, errors.Join(err, v.primary.Trim(&part, state.Head.Seq)))
		must(v.t, v.backup.Fill(part))
		next = part.Next
	}
	must(v.t, v.backup.Commit(rep.Summary{Head: state.Head, Size: state.Size, Traits: state.Traits}))
	v.level = true
}

func (v *volume) live(rng *rand.Rand, steps int) {
	for step := range steps {
		first, either := rng.IntN(volumeBlocks), []*node{v.primary, v.backup}[rng.IntN(2)]
		upTo := func(limit int) int { return 1 + rng.IntN(min(limit, volumeBlocks-first)) }
		switch dice := rng.IntN(100); {
		case dice < 50:
			v.change(blocklog.Data, first, upTo(6))
		case dice < 60:
			v.change(blocklog.Zero, first, upTo(100))
		case dice < 61:
			v.change(blocklog.Unfetched, first, upTo(10))
		case dice < 63:
			state := v.now()
			change, err := v.primary.Pin(blocklog.PinID(2+step), volumeBytes)
			v.replicate(state, change, err)
		case dice < 65:
			must(v.t, either.TendPins(rep.Pins{Last: blocklog.PinID(step)}, false))
		case dice < 77:
			either.maintain(rng.IntN(8))
		case dice < 85:
			must(v.t, either.Log().Sync())
		case dice < 87:
			v.backup.reopen(v.backup.disk.PowerCut(rng))
			v.level = false
		case dice < 89: // The backup may then have changes that the volume has not.
			v.primary.reopen(v.primary.disk.PowerCut(rng))
			v.lead()
		case dice < 90:
			must(v.t, v.backup.BurnBridge())
		case !v.level:
			v.catchUp(rng.IntN(6) - 3)
		}
	}
}

// salvaged is an image, with its report.
type salvaged struct {
	Result
	image []byte
}

func salvageNodes(t testing.TB, nodes ...*node) (salvaged, error) {
	var copies []*source
	for _, n := range nodes {
		s := openSource(t.Context(), n.disk, copyDir, boot)
		defer s.close()
		copies = append(copies, s)
	}
	image := make([]byte, volumeBlocks*blockSize)
	var done int64
	result, err := combine(t.Context(), copies, func(n, _ int64) { done = n }, func(offset int64, data []byte) error {
		if !bytes.Equal(image[offset:][:blockSize], zeroBlock[:]) {
			t.Errorf("offset %d is written twice", offset)
		}
		copy(image[offset:], data)
		return nil
	})
	if done != result.SizeBytes {
		t.Errorf("%d of %d bytes were settled", done, result.SizeBytes)
	}
	return salvaged{result, image}, err
}

func mustSalvage(t testing.TB, nodes ...*node) salvaged {
	t.Helper()
	s, err := salvageNodes(t, nodes...)
	must(t, err)
	return s
}

func (s salvaged) position() rep.Position {
	return rep.Position{Epoch: rep.Epoch(s.Epoch), Seq: rep.Seq(s.Sequence)}
}

func (s salvaged) holds(block int, v version) bool {
	n := min(blockSize, volumeBytes-block*blockSize)
	return bytes.Equal(s.image[block*blockSize:][:n], contents(block, v)[:n])
}

func (s salvaged) faultAt(block int) Fault {
	for _, r := range s.Ranges {
		if offset := int64(block) * blockSize; r.Offset <= offset && offset < r.Offset+r.Length {
			return r.Fault
		}
	}
	return ""
}

// judge requires every block to be what the report says of it.
func (v *volume) judge(s salvaged) {
	v.t.Helper()
	state := v.states[s.position()]
	if state == nil {
		v.t.Fatalf("the volume was never at %+v", s.position())
	}
	for b, want := range state {
		ever := func() bool {
			for _, other := range v.states {
				if s.holds(b, other[b]) {
					return true
				}
			}
			return false
		}
		var ok bool
		switch fault := s.faultAt(b); {
		case fault == Lost || fault == Unfetched || fault == Unknown:
			ok = s.holds(b, 0) && s.State != Whole
		case fault == Stale || s.State == Incomplete:
			ok = ever() && s.State != Whole
		default:
			ok = s.holds(b, want) && want != unfetched
		}
		if !ok {
			v.t.Fatalf("block %d, of version %d, starts %x with fault %q in %+v", b, want, s.image[b*blockSize:][:8], s.faultAt(b), s.Result)
		}
	}
}
