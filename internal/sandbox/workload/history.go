package workload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/godwit-storage/godwit/internal/nbdclient"
)

const (
	sectorSize = 512
	// A step of filling writes so many sectors, and every step reads so many in its turn.
	fillSectors, sweepSectors = 2048, 256
	changesMax                = 3
)

var (
	// ErrWrongData means that a disk holds what no order of its requests can leave.
	ErrWrongData = errors.New("wrong data")
	// ErrRefused means that a change got ENOSPC. It must then have had no effect.
	ErrRefused = errors.New("refused for lack of space")
)

// FullDisk is a Zeroer that also takes trims, which zero, and FUA writes.
type FullDisk interface {
	Zeroer
	Trim(offset, length int64) error
	WriteFUA(p []byte, offset int64) error
}

type span struct{ first, count int }

func (s span) overlaps(o span) bool { return s.first < o.first+o.count && o.first < s.first+s.count }
func (s span) offset() int64        { return int64(s.first) * sectorSize }
func (s span) length() int64        { return int64(s.count) * sectorSize }

// of returns the span's part of a disk's versions.
func (s span) of(versions []uint32) []uint32 { return versions[s.first:][:s.count] }

type outcome uint8

const (
	// open is a change in flight, or one whose connection was lost. It may have
	// happened, but only as a whole.
	open outcome = iota
	applied
	dropped
)

// change gives its sectors a version. That of a discard is zero.
type change struct {
	span
	version uint32
	outcome outcome
}

// History is a guest that remembers every state its disk has had. It works in
// steps, each of a few requests at once that share no sector: unaligned writes,
// discards, flushes, and reads that it checks. Its first steps fill the disk.
//
// Step and Verify are for one goroutine. The other methods are for any.
type History struct {
	// Written counts the bytes of completed writes, and Verified those read and found right.
	Written, Verified atomic.Int64

	model         Model
	rng           *rand.Rand
	versions      []uint32
	lastVersion   uint32
	filled, swept int

	mu    sync.Mutex
	steps [][]change
}

// NewHistory describes a disk of zeros, whose size is in whole MiB. The seed picks the requests.
func NewHistory(size int64, seed uint64) *History {
	rng := rand.New(rand.NewPCG(seed, 0))
	return &History{model: Model{salt: rng.Uint64()}, rng: rng, versions: make([]uint32, size/sectorSize)}
}

// Size returns the disk's size in bytes.
func (h *History) Size() int64 { return int64(len(h.versions)) * sectorSize }

// Steps returns how many steps have ended with a known outcome, and how many have begun.
func (h *History) Steps() (ended, begun int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if begun = len(h.steps); slices.ContainsFunc(h.last(), func(c change) bool { return c.outcome == open }) {
		return begun - 1, begun
	}
	return begun, begun
}

func (h *History) last() []change {
	if len(h.steps) == 0 {
		return nil
	}
	return h.steps[len(h.steps)-1]
}

// Step makes the next requests, and returns the gravest error. The history can go
// on after ErrRefused, and on a new connection after nbdclient.ErrDisconnected.
func (h *History) Step(disk FullDisk) error {
	if err := h.resolve(disk); err != nil {
		return err
	}
	reads, changes := h.plan()
	h.mu.Lock()
	h.steps = append(h.steps, changes)
	h.mu.Unlock()

	var requests []func() error
	for _, s := range reads {
		requests = append(requests, func() error { return h.check(disk, s) })
	}
	for i := range changes {
		variant := h.rng.IntN(16)
		requests = append(requests, func() error { return h.send(disk, &changes[i], variant) })
	}
	if h.rng.IntN(16) == 0 {
		requests = append(requests, func() error {
			if err := disk.Flush(); err != nil {
				return fmt.Errorf("flush: %w", err)
			}
			return nil
		})
	}
	errs := make([]error, len(requests))
	var all sync.WaitGroup
	for i, request := range requests {
		all.Go(func() { errs[i] = request() })
	}
	all.Wait()
	return slices.MaxFunc(errs, func(a, b error) int { return gravity(a) - gravity(b) })
}

func gravity(err error) int {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, ErrRefused):
		return 1
	case errors.Is(err, nbdclient.ErrDisconnected):
		return 2
	}
	return 3
}

// plan reads back the last step's changes, so that no overwrite hides their loss.
// Changes crowd at the disk's start and never reach its last eighth, so that it has
// both garbage to compact and data that is as old as the run.
func (h *History) plan() (reads []span, changes []change) {
	for _, c := range h.last() {
		reads = append(reads, c.span)
	}
	if h.filled < len(h.versions) {
		h.lastVersion++
		h.filled += fillSectors
		return reads, []change{{span: span{h.filled - fillSectors, fillSectors}, version: h.lastVersion}}
	}
	reads = append(reads, span{h.swept, sweepSectors})
	h.swept = (h.swept + sweepSectors) % len(h.versions)
	for range 1 + h.rng.IntN(changesMax) {
		const perBlock = BlockSize / sectorSize
		count := []int{1, 3, 8, 8, 8, 8, 13, 32, 64, 250}[h.rng.IntN(10)]
		first := int(h.rng.Float64() * h.rng.Float64() * float64(len(h.versions)*7/8-count))
		if h.rng.IntN(2) == 0 {
			first -= first % perBlock
		}
		c := change{span: span{first, count}}
		if h.rng.IntN(10) != 0 {
			h.lastVersion++
			c.version = h.lastVersion
		}
		if !slices.ContainsFunc(reads, c.overlaps) && !slices.ContainsFunc(changes, func(o change) bool { return c.overlaps(o.span) }) {
			changes = append(changes, c)
		}
	}
	return reads, changes
}

func (h *History) send(disk FullDisk, c *change, variant int) (err error) {
	var content []byte
	if c.version != 0 {
		content = make([]byte, c.length())
		for i := range c.count {
			h.model.render(content[i*sectorSize:][:sectorSize], c.first+i, uint64(c.version))
		}
	}
	switch {
	case content == nil && variant%2 == 0:
		err = disk.Trim(c.offset(), c.length())
	case content == nil:
		err = disk.WriteZeroes(c.offset(), c.length())
	case variant == 0:
		err = disk.WriteFUA(content, c.offset())
	default:
		_, err = disk.WriteAt(content, c.offset())
	}
	switch {
	case err == nil:
		h.decide(c, applied)
		h.Written.Add(int64(len(content)))
		return nil
	case errors.Is(err, syscall.ENOSPC) && !errors.Is(err, nbdclient.ErrDisconnected):
		h.decide(c, dropped)
		err = ErrRefused
	}
	return fmt.Errorf("change %d sectors at sector %d to version %d: %w", c.count, c.first, c.version, err)
}

func (h *History) decide(c *change, o outcome) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if c.outcome = o; o == applied {
		c.applyTo(h.versions)
	}
}

func (c change) applyTo(versions []uint32) {
	for i := range c.count {
		versions[c.first+i] = c.version
	}
}

// isAll reports whether each of the versions is the change's.
func (c change) isAll(versions []uint32) bool {
	return !slices.ContainsFunc(versions, func(v uint32) bool { return v != c.version })
}

// resolve finds out what became of the changes that a lost connection left open.
// What a read has shown is final: such a change must not land later.
func (h *History) resolve(disk io.ReaderAt) error {
	for i := range h.last() {
		c := &h.last()[i]
		if c.outcome != open {
			continue
		}
		got, err := h.read(disk, c.span)
		switch {
		case err != nil:
			return err
		case c.isAll(got):
			h.decide(c, applied)
		case slices.Equal(got, c.of(h.versions)):
			h.decide(c, dropped)
		default:
			return fmt.Errorf("%w: an unanswered change to version %d at sector %d turned the versions %v into %v", ErrWrongData, c.version, c.first, c.of(h.versions), got)
		}
	}
	return nil
}

// read returns the versions of some sectors, in one request, if each is whole and in its place.
func (h *History) read(disk io.ReaderAt, s span) ([]uint32, error) {
	content, want, versions := make([]byte, s.length()), make([]byte, sectorSize), make([]uint32, s.count)
	if _, err := disk.ReadAt(content, s.offset()); err != nil {
		return nil, fmt.Errorf("read %d sectors at sector %d: %w", s.count, s.first, err)
	}
	for i := range versions {
		got := content[i*sectorSize:][:sectorSize]
		versions[i] = binary.LittleEndian.Uint32(got[16:])
		if h.model.render(want, s.first+i, uint64(versions[i])); !bytes.Equal(got, want) {
			return nil, fmt.Errorf("%w: sector %d holds %s", ErrWrongData, s.first+i, h.model.describe(got))
		}
	}
	return versions, nil
}

func (h *History) check(disk io.ReaderAt, s span) error {
	got, err := h.read(disk, s)
	if err != nil {
		return err
	}
	for i, want := range s.of(h.versions) {
		if got[i] != want {
			return fmt.Errorf("%w: sector %d has version %d instead of %d, and the newest is %d", ErrWrongData, s.first+i, got[i], want, h.lastVersion)
		}
	}
	h.Verified.Add(s.length())
	return nil
}

// Verify compares a whole disk with the present state.
func (h *History) Verify(disk io.ReaderAt) error {
	if err := h.resolve(disk); err != nil {
		return err
	}
	return h.check(disk, span{0, len(h.versions)})
}

// Identify requires an image to be a state that the disk had after step from had
// ended, and before step to had: all the steps up to one, and any of the next one's
// changes. It returns the number of that one.
func (h *History) Identify(image io.ReaderAt, from, to int) (int, error) {
	got, err := h.read(image, span{0, len(h.versions)})
	if err != nil {
		return 0, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	state, to := make([]uint32, len(got)), min(to, len(h.steps))
	for _, c := range slices.Concat(h.steps[:from]...) {
		if c.outcome == applied {
			c.applyTo(state)
		}
	}
	differing := func(s span) (n int) {
		for i, version := range s.of(state) {
			if version != got[s.first+i] {
				n++
			}
		}
		return n
	}
	wrong := differing(span{0, len(got)})
	nearest, fewest := from, wrong
	for n := from; n <= to; n++ {
		var next []change
		if n < to {
			next = h.steps[n]
		}
		left := wrong
		for _, c := range next {
			if c.outcome != dropped && c.isAll(c.of(got)) {
				left -= differing(c.span)
			}
		}
		if left == 0 {
			h.Verified.Add(h.Size())
			return n, nil
		}
		if left < fewest {
			nearest, fewest = n, left
		}
		for _, c := range next {
			if c.outcome == applied {
				wrong -= differing(c.span)
				c.applyTo(state)
				wrong += differing(c.span)
			}
		}
	}
	return 0, fmt.Errorf("%w: the image is no state that the disk had from step %d to %d; it is nearest to step %d, from which %d sectors differ", ErrWrongData, from, to, nearest, fewest)
}
