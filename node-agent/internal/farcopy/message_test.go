package farcopy_test

import (
	"testing"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
)

var someMessages = map[string]farcopy.Message{
	"hello":   &farcopy.Hello{History: farcopytest.History, Head: 60, Junction: farcopytest.Junction},
	"part":    farcopytest.Part,
	"pulse":   &farcopy.Pulse{Lag: time.Second, AtLeast: true, LagBytes: 4096, Obstacle: []byte("in use")},
	"refusal": farcopy.NewRefusal("Diverged", "both sites take writes"),
}

func noOthers() []farcopy.Message { return nil }

func TestMessagesOfVersion1(t *testing.T) { farcopytest.CheckMessages(t, noOthers, someMessages) }

func FuzzDecode(f *testing.F) {
	farcopytest.FuzzMessages(f, noOthers, someMessages, func(m farcopy.Message) {
		switch m := m.(type) {
		case *farcopy.Hello:
			farcopy.Resume(catchup.Level(m.History, m.Head), m.History).Range()
		case *farcopy.Part:
			if farcopy.CheckPart(m, farcopytest.Pass()) == nil {
				farcopy.Within(m.Records, m.Size)
			}
		}
	})
}
