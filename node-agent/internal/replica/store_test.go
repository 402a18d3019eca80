package replica

import (
	"bytes"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/disk/memdisk"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var update = flag.Bool("update", false, "write the fixture of a format that no release has stored")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHome(t testing.TB, fs disk.FS, dir, boot string) *Home {
	pool, err := blocklog.NewPool(fs, dir, blocklog.PoolOptions{Reserve: 1 << 20})
	must(t, err)
	return &Home{FS: fs, Dir: dir, Pool: pool, Boot: boot, PartBytes: blockSize}
}

func leading(t testing.TB, home *Home) *Store {
	s, err := home.Create("v", 7)
	must(t, err)
	must(t, s.Lead(1))
	return s
}

func write(t testing.TB, s *Store, attachment rep.AttachmentID, offset int64, data []byte) {
	r := rep.Request{ID: s.state.Applied(attachment) + 1, Op: blockio.Write, Offset: offset, Length: int64(len(data)), Data: buffer.Get(len(data))}
	r.Attachment = attachment
	copy(r.Data.B, data)
	_, _, err := s.Write([]rep.Request{r}, 1<<20)
	must(t, err)
}

func TestSuspicion(t *testing.T) {
	for _, tc := range []struct {
		name, boot     string
		closed, failed bool
		damaged        bool
		suspect        bool
	}{
		{name: "process killed", boot: "first"},
		{name: "machine rebooted", boot: "second", suspect: true},
		{name: "closed, then rebooted", boot: "second", closed: true},
		{name: "sync failed", boot: "first", failed: true, suspect: true},
		{name: "process killed, and an unsynced write damaged", boot: "first", damaged: true, suspect: true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			fs := memdisk.New(0)
			home := newHome(t, fs, "/pool", "first")
			s := leading(t, home)
			data := bytes.Repeat([]byte("unsynced"), blockSize/8)
			write(t, s, 1, 0, data)
			if tc.damaged && fs.Corrupt(data) == 0 {
				t.Fatal("the write is not on the disk")
			}
			if tc.closed {
				must(t, s.Close())
			}
			if tc.failed {
				must(t, home.Distrust("v"))
			}
			// Neither a restart nor a clean close changes the verdict.
			for round := range 3 {
				fs = fs.Kill()
				s, err := newHome(t, fs, "/pool", tc.boot).Open("v", false)
				must(t, err)
				if s.State().Suspect != tc.suspect {
					t.Fatalf("open %d: suspect is %t", round, !tc.suspect)
				}
				if round == 1 {
					must(t, s.Close())
				}
			}
		})
	}
}

// markerless cannot write the file that marks a copy suspect.
type markerless struct{ disk.FS }

func (m markerless) Create(name string) (disk.File, error) {
	if strings.Contains(name, "sync-failed") {
		return nil, syscall.EIO
	}
	return m.FS.Create(name)
}

func TestTornTailIsCutOnlyOnceTheCopyIsMarked(t *testing.T) {
	fs := memdisk.New(0)
	data := bytes.Repeat([]byte("unsynced"), blockSize/8)
	write(t, leading(t, newHome(t, fs, "/pool", "boot")), 1, 0, data)
	if fs.Corrupt(data) == 0 {
		t.Fatal("the write is not on the disk")
	}
	fs = fs.Kill()
	if _, err := newHome(t, markerless{fs}, "/pool", "boot").Open("v", false); !errors.Is(err, syscall.EIO) {
		t.Fatalf("it opened without its mark: %v", err)
	}
	s, err := newHome(t, fs.Kill(), "/pool", "boot").Open("v", false)
	if must(t, err); !s.State().Suspect {
		t.Fatal("the copy lost a write, and is trusted")
	}
}

func TestAMarkedCopyNeedsNoNewFileToOpen(t *testing.T) {
	fs := memdisk.New(0)
	home, data := newHome(t, fs, "/pool", "boot"), bytes.Repeat([]byte("unsynced"), blockSize/8)
	write(t, leading(t, home), 1, 0, data)
	if must(t, home.Distrust("v")); fs.Corrupt(data) == 0 {
		t.Fatal("the write is not on the disk")
	}
	s, err := newHome(t, markerless{fs.Kill()}, "/pool", "boot").Open("v", false)
	if must(t, err); !s.State().Suspect {
		t.Fatal("it is trusted")
	}
}

func TestOldestOriginIsForgotten(t *testing.T) {
	fs := memdisk.New(0)
	s := leading(t, newHome(t, fs, "/pool", "boot"))
	for id := range rep.AttachmentID(rep.MaxOrigins) {
		write(t, s, id+1, 0, make([]byte, 512))
	}
	write(t, s, 1, 0, make([]byte, 512))
	write(t, s, 5000, 0, make([]byte, 512))
	must(t, s.log.Sync())
	reopened, err := newHome(t, fs.PowerCut(rand.New(rand.NewPCG(1, 1))), "/pool", "boot").Open("v", false)
	must(t, err)
	if got := reopened.State(); !reflect.DeepEqual(got, s.State()) || got.Applied(1) != 2 || got.Applied(2) != 0 || got.Applied(5000) != 1 {
		t.Fatalf("applied: %d, %d and %d", got.Applied(1), got.Applied(2), got.Applied(5000))
	}
}

func TestLaterFormatIsRefusedByName(t *testing.T) {
	for want, who := range map[string]identity{"replica format 2": {2, 0, 7}, "replica features 0x4": {1, 4, 7}} {
		home := newHome(t, memdisk.New(0), "/pool", "boot")
		log, err := home.Pool.Create("v", home.Log, []blocklog.Note{encode(noteIdentity, who.walk)})
		must(t, err)
		must(t, log.Close())
		if _, err := home.Open("v", false); !errors.Is(err, blocklog.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// midCatchUp returns a copy that has every kind of note.
func midCatchUp(t testing.TB, home *Home) *Store {
	s := leading(t, home)
	write(t, s, 9, 512, bytes.Repeat([]byte("kept"), 128))
	must(t, s.Follow(2, s.state.History.Extend(rep.Reign{Epoch: 2, Primary: 8, First: 3})))
	must(t, s.Fill(rep.Part{Next: 10, Head: 4, Records: []blocklog.Record{{Kind: blocklog.Zero, Count: 1, Stamp: 4}}}))
	return s
}

func TestVersion1Opens(t *testing.T) {
	const fixture = "testdata/version1"
	dir := t.TempDir()
	if *update {
		must(t, midCatchUp(t, newHome(t, disk.OS, dir, "boot")).Close())
		must(t, os.CopyFS(fixture, os.DirFS(dir+"/v")))
		return
	}
	must(t, os.CopyFS(dir+"/v", os.DirFS(fixture)))
	s, err := newHome(t, disk.OS, dir, "another boot").Open("v", false)
	must(t, err)
	head := rep.Position{Epoch: 1, Seq: 2}
	want := rep.State{
		ID: 7, Promised: 2, History: rep.History{{Epoch: 1, Primary: 7, First: 1}},
		Head: head, Size: 1 << 20, Origins: []rep.Origin{{Attachment: 9, Request: 1, At: head}},
	}
	if !reflect.DeepEqual(s.State(), &want) {
		t.Fatalf("got %+v", s.State())
	}
	if r, err := s.Plan(0); err != nil || r.From != 10 || r.Since != 2 {
		t.Fatalf("the catch-up goes on with %+v, %v", r, err)
	}
	must(t, s.Lead(3))
	data, _, err := s.Read(512, 512)
	if err != nil || !bytes.HasPrefix(data.B, []byte("keptkept")) {
		t.Fatalf("the state before the catch-up is gone: %v", err)
	}
	must(t, s.Close())
}

// tampered replaces one note of a log.
type tampered struct {
	*blocklog.Log
	with blocklog.Note
}

func (l tampered) Note(key string) []byte {
	if key == l.with.Key {
		return l.with.Value
	}
	return l.Log.Note(key)
}

func (l tampered) Notes(prefix string) []blocklog.Note {
	notes := l.Log.Notes(prefix)
	for i := range notes {
		notes[i].Value = l.Note(notes[i].Key)
	}
	return notes
}

func FuzzNotes(f *testing.F) {
	s := midCatchUp(f, newHome(f, memdisk.New(0), "/pool", "boot"))
	for _, note := range s.log.Notes("") {
		f.Add(note.Key, note.Value)
	}
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		loaded := &Store{}
		err := loaded.load(tampered{s.log, blocklog.Note{Key: key, Value: value}})
		state, pending := loaded.state, loaded.catchUp
		if err != nil && !errors.Is(err, blocklog.ErrCorrupt) && !errors.Is(err, blocklog.ErrUnsupported) {
			t.Fatalf("unclassified error: %v", err)
		}
		if err == nil && pending != nil && pending.Restart(state.History).Range().To == 0 {
			t.Fatal("the resumed plan leaves out the first blocks")
		}
	})
}
