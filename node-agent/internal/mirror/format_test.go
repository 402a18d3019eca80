package mirror

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var update = flag.Bool("update", false, "rewrite testdata; only for a format that no release has used")

var (
	someHistory  = rep.History{{Epoch: 1, Primary: 2, First: 1}, {Epoch: 3, Primary: 4, First: 50}}
	someJunction = junction{rep.Mark{Epoch: 5, Primary: 6, Seq: 7}, rep.Mark{Epoch: 1, Primary: 2, Seq: 40}}
	someMessages = map[string]message{
		"hello":   &hello{someHistory, 60, someJunction},
		"welcome": &welcome{*resume(catchup.Level(someHistory, 40), someHistory), []blocklog.Extent{{Block: 1, Count: 2}, {Block: 9, Count: 3}}, 40, true},
		"part":    &part{60, 1 << 20, blocklog.Blocks, true, replica.AppendThin(nil, 8, append(make([]byte, blockSize), bytes.Repeat([]byte("godwit.."), 512)...)), nil},
		"pulse":   &pulse{time.Second, true, 4096, []byte("in use")},
		"ack":     &ack{60, 8192, true, false},
		"refusal": &refusal{[]byte("Diverged"), []byte("both sites take writes")},

		"admission": &admission{*resume(catchup.Level(someHistory, 40), someHistory), someReceipt},
		"receipt":   &someReceipt,
		"survey":    &survey{60, 1 << 20},
		"tunnel":    &tunnel{relayed: true, bytes: []byte("frames")},
		"grant":     &grant{60, []rep.Origin{{Attachment: 1, Request: 2, At: rep.Position{Epoch: 3, Seq: 55}}}},
		"want":      &want{1, []blocklog.Extent{{Block: 1, Count: 2}, {Block: 9, Count: 3}}},
		"blocks":    &blocks{1, replica.AppendThin(nil, 8, make([]byte, blockSize))},
		"proof":     &proof{20, []blocklog.Extent{{Block: 1, Count: 2}}, bytes.Repeat([]byte{7}, 32)},
		"verdict":   &verdict{},
	}
	someReceipt = receipt{borrowing, 60, 61, 9, tally{1, 2, 3, 4}, 5, []byte("degraded")}
	somePassage = passage{
		arrival{borrowing, 3, catchup.Level(someHistory[1:], 60), true, rep.Position{Epoch: 1, Seq: 9}, true, tally{1, 2, 3, 4}},
		departure{[]byte("id"), 5, 6},
	}
	someStanding = standing{
		role: following, junction: someJunction, keep: 7, yielded: true, session: 8, pass: catchup.Level(someHistory[1:], 60),
		covered: 9, stagedSince: 10, moving: true, moved: 11, final: true, target: []byte("t"),
	}
)

// fixture returns the stored form, which must be what is written today.
func fixture(t testing.TB, name string, written []byte) []byte {
	path := "testdata/v1/" + name
	if *update {
		must(t, os.WriteFile(path, written, 0o644))
	}
	stored, err := os.ReadFile(path)
	if must(t, err); !bytes.Equal(stored, written) {
		t.Errorf("%s is no longer written as in version 1", name)
	}
	return stored
}

func readStanding(b []byte) (standing, error) {
	return standingOf(&rep.State{Traits: rep.Traits{Mirror: b}}, rep.Config{})
}

func TestMessagesOfVersion1(t *testing.T) {
	for name, want := range someMessages {
		stored := fixture(t, name, encode(want))
		if got, err := decode(stored); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
		if _, err := decode(stored[:len(stored)-1]); err == nil {
			t.Errorf("%s passed when cut short", name)
		}
		stored[0]++
		if _, err := decode(stored); call.Reason(err) != "UnknownVersion" {
			t.Errorf("%s of a later version: %v", name, err)
		}
	}
}

func TestStandingOfVersion1(t *testing.T) {
	stored := fixture(t, "standing", someStanding.traits(rep.Traits{}).Mirror)
	if got, err := readStanding(stored); err != nil || !reflect.DeepEqual(got, someStanding) {
		t.Errorf("got %+v, %v", got, err)
	}
	stored[0]++
	if _, err := readStanding(stored); call.Reason(err) != "UnknownVersion" {
		t.Errorf("a later version: %v", err)
	}
}

func TestPassageOfVersion1(t *testing.T) {
	traits := rep.Traits{Migration: fixture(t, "passage", somePassage.traits(rep.Traits{}).Migration)}
	if got, err := passageOf(traits, rep.Config{}); err != nil || !reflect.DeepEqual(got, somePassage) {
		t.Errorf("got %+v, %v", got, err)
	}
	traits.Migration[0]++
	if _, err := passageOf(traits, rep.Config{}); call.Reason(err) != "UnknownVersion" {
		t.Errorf("a later version: %v", err)
	}
}

func FuzzPassage(f *testing.F) {
	f.Add(somePassage.traits(rep.Traits{}).Migration)
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := passageOf(rep.Traits{Migration: b}, rep.Config{})
		if err != nil {
			return
		}
		written := p.traits(rep.Traits{})
		if again, err := passageOf(*written, rep.Config{}); err != nil || !bytes.Equal(again.traits(rep.Traits{}).Migration, written.Migration) {
			t.Fatalf("%+v came back as %+v, %v", p, again, err)
		}
		if p.in.stage.published(); p.in.stage > receiving {
			passMark(p.in.pass)
		}
	})
}

func FuzzDecode(f *testing.F) {
	for _, m := range someMessages {
		f.Add(encode(m))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := decode(b)
		if err != nil {
			return
		}
		if again, err := decode(encode(m)); err != nil || !bytes.Equal(encode(again), encode(m)) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
		// What the other site chooses must not make its first use panic.
		switch m := m.(type) {
		case *hello:
			resume(catchup.Level(m.history, m.head), m.history).Range()
		case *welcome:
			resume(&m.pass, someHistory).Range()
		case *admission:
			resume(&m.pass, someHistory).Range()
		case *blocks:
			_ = checkLent(m.records, []blocklog.Extent{{Block: 8, Count: 1}})
		case *part:
			if checkPart(m, resume(catchup.Level(someHistory, 40), someHistory)) == nil {
				relocate(within(m.records, m.size), 0, stageStart)
			}
		}
	})
}

func FuzzStanding(f *testing.F) {
	f.Add(someStanding.traits(rep.Traits{}).Mirror)
	f.Fuzz(func(t *testing.T, b []byte) {
		st, err := readStanding(b)
		if err != nil {
			return
		}
		written := st.traits(rep.Traits{}).Mirror
		if again, err := readStanding(written); err != nil || !bytes.Equal(again.traits(rep.Traits{}).Mirror, written) {
			t.Fatalf("%+v came back as %+v, %v", st, again, err)
		}
		if st.pass != nil {
			passMark(resume(st.pass, st.pass.History))
		}
	})
}

func encode(m message) []byte { return appendMessage(nil, m) }
