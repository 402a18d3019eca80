package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var update = flag.Bool("update", false, "rewrite testdata; only for a message that no release has sent")

var volume = Volume{1, 2, 3, 15: 16}

func frameOf(b []byte) *buffer.Buffer {
	frame := buffer.Get(len(b))
	copy(frame.B, b)
	return frame
}

func samples() []rep.Message {
	stream, handle := rep.Stream{Epoch: 3, Number: 4}, rep.Handle{Attachment: 1 << 63, Epoch: 3, Number: 5}
	block := bytes.Repeat([]byte{7}, blocklog.BlockSize)
	head := rep.Position{Epoch: 3, Seq: 900}
	traits := rep.Traits{Access: rep.ReadOnly, Generation: 2, Source: []byte("there"), Mirror: []byte{1, 2}}
	records := []blocklog.Record{
		{Kind: blocklog.Zero, Block: 0, Count: blocklog.Blocks, Stamp: 8},
		{Kind: blocklog.Unfetched, Block: 5, Count: 2, Stamp: 8},
		{Kind: blocklog.Data, Block: 9, Count: 1, Stamp: 9, Data: block, Sums: []uint32{0xdeadbeef}},
	}
	return []rep.Message{
		&rep.Poll{},
		&rep.Standing{Replica: 77, Promised: 4, Head: head, Suspect: true, Following: true},
		&rep.Gone{},
		&rep.Hello{Stream: stream, History: rep.History{{Epoch: 1, Primary: 6, First: 1}, {Epoch: 3, Primary: 77, First: 500}}, Member: 6},
		&rep.Welcome{Stream: stream, Replica: 6},
		&rep.Bye{Stream: stream},
		&rep.Resign{Stream: stream, Heir: true},
		&rep.Append{Stream: stream, Change: rep.Change{Seq: 9, Size: 1 << 30, Attachment: 11, Request: 12, Records: records, Pin: 40, Traits: &traits}},
		&rep.Barrier{Stream: stream},
		&rep.Ack{Stream: stream, Applied: 9, Synced: 8, Pressure: blocklog.Pressure{Delay: 1000, Full: true}},
		&rep.Fetch{Stream: stream, Range: rep.Range{From: 1, To: 90, Since: 7, Also: []blocklog.Extent{{Block: 4, Count: 2}}}},
		&rep.Blocks{Stream: stream, Part: rep.Part{Next: 90, Head: 9, Records: records}},
		&rep.Level{Stream: stream, Summary: rep.Summary{Head: head, Size: 512, Origins: []rep.Origin{{Attachment: 11, Request: 12, At: head}}, Traits: traits}},
		&rep.WantBlock{Stream: stream, Block: 9, Stamp: 8},
		&rep.HaveBlock{Stream: stream, Block: 9, Data: block},
		&rep.Open{Handle: handle, Grant: 6, Generation: 2},
		&rep.Opened{Handle: handle, Applied: 12},
		&rep.Close{Handle: handle, Revoked: true},
		&rep.Request{Handle: handle, ID: 13, Op: blockio.Write, FUA: true, Offset: 1024, Length: 4096, Completed: 2, Data: frameOf(block)},
		&rep.Reply{Handle: handle, ID: 13, Outcome: rep.NoSpace, Durable: 12, Extents: []blockio.Extent{{Length: 512, Hole: true}}, Data: frameOf(block)},
		&rep.Noted{Handle: handle, ID: 13},
		&rep.Invite{Stream: stream},
		&rep.Claim{Stream: stream},
	}
}

// takePayload removes a message's pooled buffer, whose insides are not comparable.
func takePayload(message rep.Message) (payload []byte) {
	switch m := message.(type) {
	case *rep.Request:
		payload, m.Data = m.Data.B, nil
	case *rep.Reply:
		payload, m.Data = m.Data.B, nil
	}
	return payload
}

func TestEveryKindSurvivesTheWire(t *testing.T) {
	messages := samples()
	if len(messages) != len(kinds)-1 {
		t.Fatalf("%d samples for %d kinds", len(messages), len(kinds)-1)
	}
	for _, sent := range messages {
		id, got, err := Decode(frameOf(Encode([]byte("before"), volume, sent)[len("before"):]))
		if err != nil {
			t.Fatal(err)
		}
		if id != volume || !bytes.Equal(takePayload(got), takePayload(sent)) || !reflect.DeepEqual(got, sent) {
			t.Errorf("sent %+v, got %+v for volume %x", sent, got, id)
		}
	}
}

func TestVersion1IsUnchanged(t *testing.T) {
	var got strings.Builder
	for _, m := range samples() {
		frame := strings.ReplaceAll(hex.EncodeToString(Version(1).Encode(nil, volume, m)), strings.Repeat("07", blocklog.BlockSize), "<block>")
		fmt.Fprintf(&got, "%T %s\n", m, frame)
	}
	const path = "testdata/version1.txt"
	if *update {
		if err := os.WriteFile(path, []byte(got.String()), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(path); err != nil || string(want) != got.String() {
		t.Fatalf("the encoding differs from %s (%v):\n%s", path, err, &got)
	}
}

func TestALaterVersionIsRefusedByName(t *testing.T) {
	_, _, err := Version(Newest + 1).Decode(frameOf(Encode(nil, volume, &rep.Poll{})))
	if want := fmt.Sprint("wire version ", Newest+1); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v", err)
	}
}

func TestBadFramesAreRefused(t *testing.T) {
	stream := rep.Stream{Epoch: 1, Number: 1}
	appending := func(r blocklog.Record) rep.Message {
		return &rep.Append{Stream: stream, Change: rep.Change{Records: []blocklog.Record{r}}}
	}
	frames := map[string][]byte{"unknown kind": append(volume[:], 200), "trailing byte": append(Encode(nil, volume, &rep.Poll{}), 0)}
	for name, m := range map[string]rep.Message{
		"write without data":  &rep.Request{Op: blockio.Write, Length: 512},
		"huge read":           &rep.Request{Op: blockio.Read, Length: blockio.MaxTransfer + 512},
		"unaligned":           &rep.Request{Op: blockio.Zero, Offset: 1, Length: 512},
		"past the end":        &rep.Request{Op: blockio.Zero, Offset: rep.MaxSize, Length: 512},
		"pin from a peer":     appending(blocklog.Record{Kind: blocklog.Unpin, Count: 1}),
		"short data":          appending(blocklog.Record{Kind: blocklog.Data, Count: 1, Sums: []uint32{1}, Data: []byte{1}}),
		"blocks past the end": appending(blocklog.Record{Kind: blocklog.Zero, Block: blocklog.Blocks, Count: 1}),
		"no history":          &rep.Hello{Stream: stream},
		"empty range":         &rep.Fetch{Stream: stream},
	} {
		frames[name] = Encode(nil, volume, m)
	}
	for _, m := range samples() {
		whole := Encode(nil, volume, m)
		frames[fmt.Sprintf("truncated %T", m)] = whole[:len(whole)-1]
	}
	for name, frame := range frames {
		if _, _, err := Decode(frameOf(frame)); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range samples() {
		f.Add(Encode(nil, volume, m))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		id, m, err := Decode(frameOf(data))
		if err != nil {
			return
		}
		encoded := Encode(nil, id, m)
		if id, m, err = Decode(frameOf(encoded)); err != nil || !bytes.Equal(Encode(nil, id, m), encoded) {
			t.Fatalf("%x does not survive a second trip: %v", data, err)
		}
	})
}
