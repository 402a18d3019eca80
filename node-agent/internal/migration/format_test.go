package migration

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var (
	someMessages = map[string]farcopy.Message{
		"admission": &admission{*farcopytest.Pass(), someReceipt},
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
		arrival{borrowing, 3, catchup.Level(farcopytest.History[1:], 60), true, rep.Position{Epoch: 1, Seq: 9}, true, tally{1, 2, 3, 4}},
		departure{[]byte("id"), 5, 6},
	}
)

func TestMessagesOfVersion1(t *testing.T) { farcopytest.CheckMessages(t, protocol, someMessages) }

func TestPassageOfVersion1(t *testing.T) {
	traits := rep.Traits{Migration: farcopytest.Fixture(t, "passage", somePassage.traits(rep.Traits{}).Migration)}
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
		if p.in.stage.published() > agentapi.StageCopying {
			farcopy.PassMark(p.in.pass)
		}
	})
}

func FuzzDecode(f *testing.F) {
	farcopytest.FuzzMessages(f, protocol, someMessages, func(m farcopy.Message) {
		switch m := m.(type) {
		case *admission:
			farcopy.Resume(&m.pass, farcopytest.History).Range()
		case *blocks:
			_ = checkLent(m.records, []blocklog.Extent{{Block: 8, Count: 1}})
		}
	})
}
