package mirror

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var (
	someMessages = map[string]farcopy.Message{
		"welcome": &welcome{*farcopytest.Pass(), []blocklog.Extent{{Block: 1, Count: 2}, {Block: 9, Count: 3}}, 40, true},
		"ack":     &ack{60, 8192, true, false},
	}
	someStanding = standing{
		role: following, junction: farcopytest.Junction, keep: 7, yielded: true, session: 8, pass: catchup.Level(farcopytest.History[1:], 60),
		covered: 9, stagedSince: 10, moving: true, moved: 11, final: true, target: []byte("t"),
	}
)

func readStanding(b []byte) (standing, error) {
	return standingOf(&rep.State{Traits: rep.Traits{Mirror: b}}, rep.Config{})
}

func TestMessagesOfVersion1(t *testing.T) { farcopytest.CheckMessages(t, protocol, someMessages) }

func TestStandingOfVersion1(t *testing.T) {
	stored := farcopytest.Fixture(t, "standing", someStanding.traits(rep.Traits{}).Mirror)
	if got, err := readStanding(stored); err != nil || !reflect.DeepEqual(got, someStanding) {
		t.Errorf("got %+v, %v", got, err)
	}
	stored[0]++
	if _, err := readStanding(stored); call.Reason(err) != "UnknownVersion" {
		t.Errorf("a later version: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(farcopy.Encode(nil, farcopytest.Part))
	farcopytest.FuzzMessages(f, protocol, someMessages, func(m farcopy.Message) {
		switch m := m.(type) {
		case *welcome:
			farcopy.Resume(&m.pass, farcopytest.History).Range()
		case *farcopy.Part:
			if checkPart(m, farcopytest.Pass()) == nil {
				relocate(farcopy.Within(m.Records, m.Size), 0, farcopy.StageStart)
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
			farcopy.PassMark(farcopy.Resume(st.pass, st.pass.History))
		}
	})
}
