package dedup

import (
	"bytes"
	"flag"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/godwit-storage/godwit/internal/call"
)

var update = flag.Bool("update", false, "rewrite the fixtures")

// The fixtures are what each side said in a copy of fixtureImage.
const senderFixture, receiverFixture = "testdata/v1/sender", "testdata/v1/receiver"

func fixtureImage() memory {
	unit := func(text string) memory { return memory(strings.Repeat(text, unitSize/len(text))) }
	return partitioned(3, slices.Concat(unit("here"), unit("sent"), make(memory, 2*unitSize), unit("sent"), unit("gone"), unit("tail")[:512]))
}

// fixtureLibrary has one unit of the image, and wrongly claims another.
func fixtureLibrary(t *testing.T) Library {
	image := fixtureImage()[3*512:]
	library := newShelf(t, slices.Concat(image[:unitSize], image[5*unitSize:6*unitSize]))
	library.image[unitSize] = 0
	return library
}

type recorder struct {
	io.ReadWriter
	mu          sync.Mutex
	heard, said []byte
}

func (r *recorder) Read(p []byte) (int, error) {
	n, err := r.ReadWriter.Read(p)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.heard = append(r.heard, p[:n]...)
	return n, err
}

func (r *recorder) Write(p []byte) (int, error) {
	r.said = append(r.said, p...)
	return r.ReadWriter.Write(p)
}

// player reads a recording, and holds back its refill until that is asked for.
type player struct {
	before, after bytes.Reader
	asked         chan struct{}
	said          []byte
}

func (p *player) Read(b []byte) (int, error) {
	if p.before.Len() > 0 {
		return p.before.Read(b)
	}
	<-p.asked
	return p.after.Read(b)
}

func (p *player) Write(frame []byte) (int, error) {
	if p.said = append(p.said, frame...); frame[0] == kindOf(&again{}) {
		close(p.asked)
	}
	return len(frame), nil
}

func newPlayer(t *testing.T, recording []byte) *player {
	p, l := &player{asked: make(chan struct{})}, link{stream: bytes.NewBuffer(recording)}
	for at := 0; ; at = int(l.carried.Load()) {
		m, err := l.receive()
		if err != nil {
			t.Fatal(err)
		}
		if _, ok := m.(*refill); ok {
			p.before.Reset(recording[:at])
			p.after.Reset(recording[at:])
			return p
		}
	}
}

func mustRead(t testing.TB, name string) []byte {
	b, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestVersion1(t *testing.T) {
	image := fixtureImage()
	receive := func(stream io.ReadWriter) error {
		v := newVolume(t, image.Size())
		err := Receive(t.Context(), stream, Target{Size: v.size, Stored: v, Store: v.store, Library: fixtureLibrary(t)})
		if err == nil {
			v.require(image)
		}
		return err
	}
	if *update {
		r := &recorder{}
		_, err := exchange(t, image, 0, 0, func(stream io.ReadWriter) error { r.ReadWriter = stream; return receive(r) })
		r.mu.Lock()
		if err != nil || os.WriteFile(senderFixture, r.heard, 0o644) != nil || os.WriteFile(receiverFixture, r.said, 0o644) != nil {
			t.Fatal("cannot record:", err)
		}
		r.mu.Unlock()
	}
	p := newPlayer(t, mustRead(t, senderFixture))
	// The recording ends before the ack, which is then not said.
	if err := receive(p); err != nil || !bytes.HasPrefix(mustRead(t, receiverFixture), p.said) {
		t.Errorf("answered %x, %v", p.said, err)
	}

	newer := mustRead(t, senderFixture)
	newer[headerBytes] = 9
	if err := receive(replay(newer)); call.Reason(err) != "UnknownVersion" || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("an unknown version: %v", err)
	}
}

func replay(recording []byte) io.ReadWriter {
	return struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(recording), io.Discard}
}

// The volume checks each batch.
func FuzzReceive(f *testing.F) {
	f.Add(mustRead(f, senderFixture))
	size := fixtureImage().Size()
	f.Fuzz(func(t *testing.T, said []byte) {
		v := newVolume(t, size)
		if Receive(t.Context(), replay(said), Target{Size: size, Stored: v, Store: v.store}) == nil && int64(v.total.Next)*blockSize < size {
			t.Errorf("done at block %d", v.total.Next)
		}
	})
}

func FuzzSend(f *testing.F) {
	f.Add(mustRead(f, receiverFixture))
	image := fixtureImage()
	f.Fuzz(func(t *testing.T, said []byte) {
		if Send(t.Context(), replay(said), image, 0, nil) == nil && !bytes.Contains(said, frameOf(&ack{})) {
			t.Error("done with no ack")
		}
	})
}
