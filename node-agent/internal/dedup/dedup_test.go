package dedup

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const mib = 1 << 20

type memory []byte

func (m memory) Size() int64 { return int64(len(m)) }

func (m memory) Read(_ context.Context, offset int64, p []byte) error {
	if offset%blockSize != 0 || len(p)%blockSize != 0 {
		return errors.New("unaligned read")
	}
	clear(p[copy(p, m[min(offset, m.Size()):]):])
	return nil
}

func (m memory) NextData(_ context.Context, offset int64) (int64, error) {
	for offset < m.Size() && fingerprint.IsZero(m[offset:min(offset+blockSize, m.Size())]) {
		offset += blockSize
	}
	return offset, nil
}

func noise(seed byte, n int) memory {
	m := make(memory, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(m)
	return m
}

// partitioned puts content in an MBR's only partition.
func partitioned(sector int, content memory) memory {
	m := append(make(memory, sector*512), content...)
	m[446+4], m[510], m[511] = 0x83, 0x55, 0xaa
	binary.LittleEndian.PutUint32(m[446+8:], uint32(sector))
	return m
}

// shelf is a library of one image, as that was when it was indexed.
type shelf struct {
	image  memory
	places map[fingerprint.Print]Place
	dir    string
	// room is what may still be reserved.
	room int64
}

func newShelf(t *testing.T, image memory) *shelf {
	s := &shelf{image: slices.Clone(image), places: map[fingerprint.Print]Place{}, dir: t.TempDir()}
	grid := fingerprint.GridOf(t.Context(), image)
	for at := int64(0); grid.End(at) <= image.Size(); at = grid.End(at) {
		if grid.End(at) == at+unitSize {
			s.places[fingerprint.Of(image[at:][:unitSize])] = Place{1, at}
		}
	}
	return s
}

func (s *shelf) TempDir() string { return s.dir }

func (s *shelf) Release(bytes int64) { s.room += bytes }

func (s *shelf) Reserve(bytes int64) bool {
	if bytes > s.room {
		return false
	}
	s.room -= bytes
	return true
}

func (s *shelf) Find(_ context.Context, prints []fingerprint.Print) (places []Place) {
	for _, p := range prints {
		places = append(places, s.places[p])
	}
	return places
}

func (s *shelf) Read(_ context.Context, places []Place, units []byte) {
	for i, p := range places {
		copy(units[i*unitSize:][:unitSize], s.image[p.Offset:])
	}
}

// volume checks what Batch promises.
type volume struct {
	t    *testing.T
	size int64

	mu      sync.Mutex
	content memory
	total   Batch
}

func newVolume(t *testing.T, size int64) *volume {
	return &volume{t: t, size: size, content: make(memory, (size+blockSize-1)/blockSize*blockSize)}
}

func (v *volume) Read(first blocklog.Block, p []byte, _ ...blocklog.Fetched) (blocklog.Seq, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return 0, v.content.Read(context.Background(), int64(first)*blockSize, p)
}

func (v *volume) store(b Batch) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	at := v.total.Next
	for _, r := range b.Records {
		if r.Block < at || r.Block+r.Count > b.Next || len(r.Data) != int(r.Count)*blockSize {
			v.t.Errorf("record of %d blocks at %d, with %d bytes, in a batch from %d to %d", r.Count, r.Block, len(r.Data), at, b.Next)
		}
		for i, sum := range r.Sums {
			if sum != blocklog.Checksum(r.Block+blocklog.Block(i), r.Data[i*blockSize:][:blockSize]) {
				v.t.Errorf("wrong checksum of block %d", int(r.Block)+i)
			}
		}
		copy(v.content[r.Block*blockSize:], r.Data)
		at = r.Block + r.Count
	}
	v.total = Batch{Next: b.Next, Zero: v.total.Zero + b.Zero, Deduplicated: v.total.Deduplicated + b.Deduplicated, Sent: v.total.Sent + b.Sent}
	if b.Zero < 0 || v.total.Zero+v.total.Deduplicated+v.total.Sent != min(int64(b.Next)*blockSize, v.size) {
		v.t.Errorf("the counts %+v do not add up", v.total)
	}
	return nil
}

var errCut = errors.New("the link is cut")

// metered counts both ways, and fails after it has written a number of bytes, unless that is 0.
type metered struct {
	net.Conn
	limit, written int64
	carried        atomic.Int64
}

func (m *metered) Read(p []byte) (int, error) {
	n, err := m.Conn.Read(p)
	m.carried.Add(int64(n))
	return n, err
}

func (m *metered) Write(p []byte) (int, error) {
	if m.written += int64(len(p)); m.limit > 0 && m.written > m.limit {
		return 0, errCut
	}
	m.carried.Add(int64(len(p)))
	return m.Conn.Write(p)
}

func exchange(t *testing.T, image memory, from blocklog.Block, limit int64, far func(io.ReadWriter) error) (wire int64, err error) {
	a, b := net.Pipe()
	near, sent := &metered{Conn: a, limit: limit}, make(chan error, 1)
	go func() {
		defer a.Close()
		sent <- Send(t.Context(), near, image, from, nil)
	}()
	err = far(b)
	b.Close()
	err = errors.Join(err, <-sent)
	return near.carried.Load(), err
}

func (v *volume) receive(image memory, library Library, limit int64) (wire int64, err error) {
	target := Target{Size: v.size, From: v.total.Next, Stored: v, Store: v.store, Library: library}
	return exchange(v.t, image, target.From, limit, func(stream io.ReadWriter) error { return Receive(v.t.Context(), stream, target) })
}

func (v *volume) require(image memory) {
	v.t.Helper()
	if !bytes.Equal(v.content[:v.size], image) || !bytes.Equal(v.content[v.size:], make([]byte, len(v.content)-len(image))) {
		v.t.Fatal("the copy differs from the image")
	}
}

func mustCopy(t *testing.T, image memory, library Library) (total Batch, wire int64) {
	t.Helper()
	v := newVolume(t, image.Size())
	wire, err := v.receive(image, library, 0)
	if err != nil {
		t.Fatal(err)
	}
	v.require(image)
	return v.total, wire
}

func TestOnlyWhatIsMissingIsSentAndOnlyOnce(t *testing.T) {
	known, fresh := noise(1, 3*mib), noise(2, mib/2)
	image := slices.Concat(fresh, make(memory, 5*mib), known, fresh, fresh[:blockSize], fresh[:blockSize])
	library := newShelf(t, known)
	total, wire := mustCopy(t, image, library)
	if total.Sent != mib/2 || total.Zero != 5*mib || wire > mib/2+4*mib*4/1000+1000 {
		t.Errorf("%+v in %d bytes; want 512 KiB sent and 5 MiB of zeros", total, wire)
	}

	var counts Counts
	dryWire, err := exchange(t, image, 0, 0, func(stream io.ReadWriter) (err error) {
		counts, err = Estimate(t.Context(), stream, image.Size(), library, nil)
		return err
	})
	if want := (Counts{image.Size(), total.Zero, total.Deduplicated, total.Sent, counts.Wire}); err != nil || counts != want {
		t.Errorf("the dry run gave %+v, %v; want %+v", counts, err, want)
	}
	if miss := counts.Wire - wire; miss < -100 || miss > 100 || dryWire > 64<<10 {
		t.Errorf("the dry run carried %d bytes and expected %d; the copy took %d", dryWire, counts.Wire, wire)
	}
}

func TestAnImageThatIsThereCostsItsFingerprints(t *testing.T) {
	image := noise(1, 6*mib)
	if _, wire := mustCopy(t, image, newShelf(t, image)); wire > image.Size()*4/1000 {
		t.Errorf("%d bytes for an image of %d", wire, image.Size())
	}
}

func TestPartitionsDeduplicateWhereverTheyStart(t *testing.T) {
	content := noise(1, 5*mib/2)
	for _, sectors := range [][2]int{{63, 2048}, {2048, 63}, {63, 63}, {63, 34}} {
		total, _ := mustCopy(t, partitioned(sectors[0], content), newShelf(t, partitioned(sectors[1], content)))
		if total.Sent > unitSize {
			t.Errorf("sector %d against sector %d: %d bytes sent", sectors[0], sectors[1], total.Sent)
		}
	}
}

func TestAStaleLibraryCostsOnlyBytes(t *testing.T) {
	image := noise(1, 18*mib)
	library := newShelf(t, image)
	var stale int64
	for at := 0; at < len(image); at += 37 * blockSize {
		library.image[at+at/blockSize%blockSize] ^= 1
		stale += blockSize
	}
	if total, _ := mustCopy(t, image, library); total.Sent != stale {
		t.Errorf("%d bytes sent, and %d were stale", total.Sent, stale)
	}
}

// The refills must overtake data that fills the window, which the receiver cannot store without them.
func TestRefillsPassAFullWindow(t *testing.T) {
	const window = 5 * mib / 2
	image := noise(1, 4*mib)
	late := &lateShelf{shelf: newShelf(t, image[:unitSize]), open: make(chan struct{})}
	a, b := net.Pipe()
	defer a.Close()
	go func() { _ = send(t.Context(), a, image, 0, nil, window) }()
	v := newVolume(t, image.Size())
	watched := &afterBytes{ReadWriter: b, left: 2 * mib, then: sync.OnceFunc(func() { close(late.open) })}
	if err := Receive(t.Context(), watched, Target{Size: v.size, Stored: v, Store: v.store, Library: late}); err != nil {
		t.Fatal(err)
	}
	v.require(image)
}

// lateShelf waits, and then reads nothing.
type lateShelf struct {
	*shelf
	open chan struct{}
}

func (s *lateShelf) Read(context.Context, []Place, []byte) { <-s.open }

type afterBytes struct {
	io.ReadWriter
	left int
	then func()
}

func (a *afterBytes) Read(p []byte) (int, error) {
	n, err := a.ReadWriter.Read(p)
	if a.left -= n; a.left <= 0 {
		a.then()
	}
	return n, err
}

func TestAResumedCopySendsNothingTwice(t *testing.T) {
	// An eighth of each block is noise, which is all that it takes on the wire.
	half := noise(1, 5*mib)
	for block := range slices.Chunk(half, blockSize) {
		clear(block[512:])
	}
	image := partitioned(63, slices.Concat(half, half))
	v := newVolume(t, image.Size())
	first, err := v.receive(image, nil, 3*mib/8)
	if !errors.Is(err, errCut) {
		t.Fatalf("the first attempt: %v", err)
	}
	second, err := v.receive(image, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	if v.require(image); first < mib/4 || first+second > 5*mib/8+100<<10 {
		t.Errorf("%d and then %d bytes for 640 KiB", first, second)
	}
	if _, err := v.receive(image, nil, 0); err != nil {
		t.Errorf("resuming at the end: %v", err)
	}
}

func TestRandomImagesThroughCuts(t *testing.T) {
	pool := noise(1, mib)
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var content memory
		for range rng.IntN(40) {
			n := (1 + rng.IntN(128)) * blockSize
			switch rng.IntN(4) {
			case 0:
				content = append(content, make(memory, n)...)
			case 1:
				content = append(append(content, make(memory, n-512)...), pool[:512]...)
			default:
				content = append(content, pool[rng.IntN(128)*blockSize:][:n]...)
			}
		}
		image := partitioned(1+rng.IntN(70), append(content, pool[:rng.IntN(8)*512]...))
		library := newShelf(t, pool[:mib*3/4])
		clear(library.image[:rng.IntN(mib/4)])
		v := newVolume(t, image.Size())
		for limit := int64(1 + rng.IntN(mib/2)); ; limit *= 2 {
			if _, err := v.receive(image, library, limit); err == nil {
				break
			} else if !errors.Is(err, errCut) {
				t.Fatalf("seed %d: %v", seed, err)
			}
		}
		v.require(image)
	}
}

// shifting changes after it was hashed, as no image may.
type shifting struct {
	memory
	reads atomic.Int64
}

func (s *shifting) Read(ctx context.Context, offset int64, p []byte) error {
	err := s.memory.Read(ctx, offset, p)
	p[0] = byte(s.reads.Add(1))
	return err
}

func TestDataThatIsNotWhatWasOfferedIsNotStored(t *testing.T) {
	a, b := net.Pipe()
	defer a.Close()
	go func() { _ = Send(t.Context(), a, &shifting{memory: noise(1, unitSize)}, 0, nil) }()
	v := newVolume(t, unitSize)
	if err := Receive(t.Context(), b, Target{Size: v.size, Stored: v, Store: v.store}); err == nil || v.total.Next != 0 {
		t.Errorf("stored %d blocks, with the error %v", v.total.Next, err)
	}
}

func TestUnitsAreRememberedBeyondMemory(t *testing.T) {
	// There is room for three tables of the four.
	const room = 14 * fingerprint.PageSize
	library := newShelf(t, nil)
	library.room = room
	s := newSeen(library)
	s.limit = 500
	var prints []fingerprint.Print
	for piece := range slices.Chunk(noise(1, 2200*16), 16) {
		s.meet(fingerprint.Unit{Offset: int64(len(prints)) << 30, Length: unitSize, Print: fingerprint.Print(piece)})
		s.spill()
		prints = append(prints, fingerprint.Print(piece))
	}
	if len(s.recent) != 200 {
		t.Errorf("%d units in memory", len(s.recent))
	}
	for i, place := range s.find(t.Context(), prints) {
		if forgotten := i/500 == 3; (place == Place{}) != forgotten || !forgotten && place != (Place{earlier, int64(i) << 30}) {
			t.Fatalf("unit %d is at %+v", i, place)
		}
	}
	if s.close(); library.room != room {
		t.Errorf("%d bytes were not released", room-library.room)
	}
}

func TestARepeatOfAStaleUnitIsSentOnce(t *testing.T) {
	part := noise(1, 16*unitSize)
	library := newShelf(t, part)
	clear(library.image)
	if total, _ := mustCopy(t, slices.Concat(part, part, part), library); total.Sent != part.Size() {
		t.Errorf("%d bytes sent for three times %d", total.Sent, part.Size())
	}
}

func TestAResumedCopyOutOfTimeRecallsTheNearestStretch(t *testing.T) {
	const end = 1 << 40
	s, stored := newSeen(nil), &lowest{block: end / blockSize}
	s.patience = 0
	if s.recall(t.Context(), &arrived{Target{Size: 2 * end, Stored: stored}}, end); stored.block != (end-recallBytes)/blockSize {
		t.Errorf("read back to block %d", stored.block)
	}
}

// lowest is a blank volume that notes the lowest block read, but for the partition table's.
type lowest struct{ block blocklog.Block }

func (l *lowest) Read(first blocklog.Block, _ []byte, _ ...blocklog.Fetched) (blocklog.Seq, error) {
	if first > 0 {
		l.block = min(l.block, first)
	}
	return 0, nil
}

func TestAPassWaitsForItsTurn(t *testing.T) {
	for name, room := range map[string]*semaphore.Weighted{"sending": sending, "receiving": receiving} {
		// This also shows that every earlier pass has left.
		if err := room.Acquire(t.Context(), heavyPasses*heaviest); err != nil {
			t.Fatal(err)
		}
		image, v, ended := noise(1, unitSize), newVolume(t, unitSize), make(chan error, 1)
		go func() {
			_, err := v.receive(image, nil, 0)
			ended <- err
		}()
		select {
		case err := <-ended:
			t.Fatalf("a pass ended with no room for %s: %v", name, err)
		case <-time.After(200 * time.Millisecond):
		}
		if room.Release(heavyPasses * heaviest); <-ended != nil {
			t.Fatal("the pass failed")
		}
		v.require(image)
	}
}
