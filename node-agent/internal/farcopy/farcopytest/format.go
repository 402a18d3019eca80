package farcopytest

import (
	"bytes"
	"flag"
	"os"
	"reflect"
	"testing"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var update = flag.Bool("update", false, "rewrite testdata; only for a format that no release has used")

// Values for the fixtures.
var (
	History  = rep.History{{Epoch: 1, Primary: 2, First: 1}, {Epoch: 3, Primary: 4, First: 50}}
	Junction = farcopy.Junction{Ours: rep.Mark{Epoch: 5, Primary: 6, Seq: 7}, Theirs: rep.Mark{Epoch: 1, Primary: 2, Seq: 40}}
	Part     = &farcopy.Part{
		Head: 60, Size: 1 << 20, Next: blocklog.Blocks, Final: true,
		Records: replica.AppendThin(nil, 8, append(make([]byte, blocklog.BlockSize), bytes.Repeat([]byte("godwit.."), 512)...)),
	}
)

// Pass returns one that Part goes on with.
func Pass() *catchup.Plan { return farcopy.Resume(catchup.Level(History, 40), History) }

// Fixture returns the stored form, which must be what is written today.
func Fixture(t testing.TB, name string, written []byte) []byte {
	path := "testdata/v1/" + name
	if *update {
		Must(t, os.WriteFile(path, written, 0o644))
	}
	stored, err := os.ReadFile(path)
	if Must(t, err); !bytes.Equal(stored, written) {
		t.Errorf("%s is no longer written as in version 1", name)
	}
	return stored
}

// CheckMessages compares each message with the fixture of its name.
func CheckMessages(t *testing.T, protocol farcopy.Protocol, messages map[string]farcopy.Message) {
	for name, want := range messages {
		stored := Fixture(t, name, encode(want))
		if got, err := protocol.Decode(stored); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
		if _, err := protocol.Decode(stored[:len(stored)-1]); err == nil {
			t.Errorf("%s passed when cut short", name)
		}
		stored[0]++
		if _, err := protocol.Decode(stored); call.Reason(err) != "UnknownVersion" {
			t.Errorf("%s of a later version: %v", name, err)
		}
	}
}

// FuzzMessages fuzzes a protocol's decoder, and gives use each message that passes:
// what the other site chooses must not make its first use panic.
func FuzzMessages(f *testing.F, protocol farcopy.Protocol, seeds map[string]farcopy.Message, use func(farcopy.Message)) {
	for _, m := range seeds {
		f.Add(encode(m))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := protocol.Decode(b)
		if err != nil {
			return
		}
		if again, err := protocol.Decode(encode(m)); err != nil || !bytes.Equal(encode(again), encode(m)) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
		use(m)
	})
}

func encode(m farcopy.Message) []byte { return farcopy.Encode(nil, m) }
