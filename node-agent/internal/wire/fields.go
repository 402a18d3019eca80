package wire

import (
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/buffer"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// maxItems bounds the records or extents of one message.
const maxItems = 1 << 16

type walker struct {
	codec.Codec
	// version says which fields are there: one that came later is walked only from its version on.
	version Version
	frame   *buffer.Buffer
}

// walk visits a message's fields and returns its index in kinds.
func (w *walker) walk(message rep.Message) byte {
	c := &w.Codec
	switch m := message.(type) {
	case *rep.Poll:
		return 1
	case *rep.Standing:
		codec.Uint(c, &m.Replica)
		codec.Uint(c, &m.Promised)
		m.Head.Walk(c)
		c.Bool(&m.Suspect)
		c.Bool(&m.Leading)
		c.Bool(&m.Following)
		return 2
	case *rep.Gone:
		return 3
	case *rep.Hello:
		w.stream(&m.Stream)
		m.History.Walk(c)
		c.Require(len(m.History) > 0 && m.History[len(m.History)-1].Epoch == m.Epoch, "history does not end in the epoch")
		codec.Uint(c, &m.Member)
		return 4
	case *rep.Welcome:
		w.stream(&m.Stream)
		codec.Uint(c, &m.Replica)
		c.Require(m.Replica != 0, "no replica ID")
		return 5
	case *rep.Bye:
		w.stream(&m.Stream)
		return 6
	case *rep.Resign:
		w.stream(&m.Stream)
		c.Bool(&m.Heir)
		return 7
	case *rep.Append:
		w.stream(&m.Stream)
		codec.Uint(c, &m.Change.Seq)
		w.size(&m.Change.Size)
		codec.Uint(c, &m.Change.Attachment)
		codec.Uint(c, &m.Change.Request)
		w.records(&m.Change.Records)
		codec.Uint(c, &m.Change.Pin)
		has := m.Change.Traits != nil
		if c.Bool(&has); has {
			if c.Decoding() {
				m.Change.Traits = new(rep.Traits)
			}
			m.Change.Traits.Walk(c)
		}
		return 8
	case *rep.Barrier:
		w.stream(&m.Stream)
		return 9
	case *rep.Ack:
		w.stream(&m.Stream)
		codec.Uint(c, &m.Applied)
		codec.Uint(c, &m.Synced)
		codec.Uint(c, &m.Pressure.Delay)
		c.Bool(&m.Pressure.Wait)
		c.Bool(&m.Pressure.Full)
		return 10
	case *rep.Fetch:
		w.stream(&m.Stream)
		w.blockRange(&m.Range)
		return 11
	case *rep.Blocks:
		w.stream(&m.Stream)
		w.block(&m.Part.Next)
		codec.Uint(c, &m.Part.Head)
		w.records(&m.Part.Records)
		return 12
	case *rep.Level:
		w.stream(&m.Stream)
		m.Summary.Head.Walk(c)
		w.size(&m.Summary.Size)
		for i := range codec.List(c, &m.Summary.Origins, rep.MaxOrigins) {
			m.Summary.Origins[i].Walk(c)
		}
		m.Summary.Traits.Walk(c)
		return 13
	case *rep.WantBlock:
		w.stream(&m.Stream)
		w.block(&m.Block)
		codec.Uint(c, &m.Stamp)
		return 14
	case *rep.HaveBlock:
		w.stream(&m.Stream)
		w.block(&m.Block)
		c.Bytes(&m.Data)
		c.Require(len(m.Data) == 0 || len(m.Data) == blocklog.BlockSize, "not one block")
		return 15
	case *rep.Open:
		w.handle(&m.Handle)
		codec.Uint(c, &m.Grant)
		codec.Uint(c, &m.Generation)
		return 16
	case *rep.Opened:
		w.handle(&m.Handle)
		codec.Uint(c, &m.Applied)
		return 17
	case *rep.Close:
		w.handle(&m.Handle)
		c.Bool(&m.Revoked)
		return 18
	case *rep.Request:
		w.request(m)
		return 19
	case *rep.Reply:
		w.reply(m)
		return 20
	case *rep.Noted:
		w.handle(&m.Handle)
		codec.Uint(c, &m.ID)
		return 21
	case *rep.Invite:
		w.stream(&m.Stream)
		return 22
	case *rep.Claim:
		w.stream(&m.Stream)
		return 23
	}
	panic(fmt.Sprintf("bug: %T has no encoding", message))
}

func (w *walker) stream(s *rep.Stream) {
	codec.Uint(&w.Codec, &s.Epoch)
	codec.Uint(&w.Codec, &s.Number)
	w.Require(s.Number != 0, "no stream number")
}

func (w *walker) handle(h *rep.Handle) {
	codec.Uint(&w.Codec, &h.Attachment)
	codec.Uint(&w.Codec, &h.Epoch)
	codec.Uint(&w.Codec, &h.Number)
}

func (w *walker) size(n *int64) {
	codec.Uint(&w.Codec, n)
	w.Require(*n <= rep.MaxSize && *n%blockio.SectorSize == 0, "size or offset out of range")
}

func (w *walker) block(b *blocklog.Block) {
	codec.Uint(&w.Codec, b)
	w.Require(*b <= blocklog.Blocks, "block out of range")
}

func (w *walker) run(first, count *blocklog.Block) {
	w.block(first)
	w.block(count)
	w.Require(*count > 0 && *first+*count <= blocklog.Blocks, "blocks out of range")
}

func (w *walker) blockRange(r *rep.Range) {
	w.block(&r.From)
	w.block(&r.To)
	codec.Uint(&w.Codec, &r.Since)
	end := r.From
	for i := range codec.List(&w.Codec, &r.Also, maxItems) {
		e := &r.Also[i]
		w.run(&e.Block, &e.Count)
		w.Require(e.Block >= end, "extents out of order")
		end = e.Block + e.Count
	}
	w.Require(r.From < r.To && end <= r.To, "empty or overrun range")
}

// Records walks a list of records, for the formats that carry them between sites.
func Records(c *codec.Codec, records *[]blocklog.Record) {
	w := walker{Codec: *c, version: betweenSites}
	w.records(records)
	*c = w.Codec
}

func (w *walker) records(records *[]blocklog.Record) {
	c := &w.Codec
	for i := range codec.List(c, records, maxItems) {
		r := &(*records)[i]
		codec.Uint(c, &r.Kind)
		w.run(&r.Block, &r.Count)
		codec.Uint(c, &r.Stamp)
		if r.Kind != blocklog.Data {
			c.Require(r.Kind == blocklog.Zero || r.Kind == blocklog.Unfetched, "unknown kind of record")
			continue
		}
		for j := range codec.List(c, &r.Sums, maxItems) {
			c.Uint32(&r.Sums[j])
		}
		c.Bytes(&r.Data)
		c.Require(len(r.Sums) == int(r.Count) && len(r.Data) == len(r.Sums)*blocklog.BlockSize, "data does not match its count")
	}
}

func (w *walker) request(m *rep.Request) {
	c := &w.Codec
	w.handle(&m.Handle)
	codec.Uint(c, &m.ID)
	codec.Uint(c, &m.Op)
	c.Bool(&m.FUA)
	w.size(&m.Offset)
	w.size(&m.Length)
	codec.Uint(c, &m.Completed)
	payload := int64(w.payload(&m.Data))
	c.Require(m.Op >= blockio.Read && m.Op <= blockio.Status, "unknown operation")
	c.Require(m.Offset+m.Length <= rep.MaxSize && (m.Length > 0 || m.Op == blockio.Flush), "request out of range")
	c.Require(m.Length <= blockio.MaxTransfer || m.Op != blockio.Read && m.Op != blockio.Write, "transfer too long")
	c.Require(m.Op == blockio.Write && payload == m.Length || m.Op != blockio.Write && payload == 0, "wrong payload length")
}

func (w *walker) reply(m *rep.Reply) {
	c := &w.Codec
	w.handle(&m.Handle)
	codec.Uint(c, &m.ID)
	codec.Uint(c, &m.Outcome)
	codec.Uint(c, &m.Durable)
	for i := range codec.List(c, &m.Extents, maxItems) {
		w.size(&m.Extents[i].Length)
		c.Bool(&m.Extents[i].Hole)
	}
	w.payload(&m.Data)
}

// payload walks a message's last field. A decoded one is the frame itself, cut down.
func (w *walker) payload(data **buffer.Buffer) int {
	var b []byte
	if *data != nil {
		b = (*data).B
	}
	w.Bytes(&b)
	if w.Decoding() && len(b) > 0 {
		w.frame.B = b
		*data = w.frame.Retain()
	}
	return len(b)
}
