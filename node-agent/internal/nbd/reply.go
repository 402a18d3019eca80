package nbd

import (
	"errors"
	"io"
	"log/slog"
	"net"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	// maxExtents bounds a block status reply. The client asks again for the rest.
	maxExtents     = 8192
	maxStatusBytes = 8 * maxExtents
)

var errBadAnswer = errors.New("bug: the device's answer does not fit the request")

// replier writes all the replies that are ready with one writev.
type replier struct {
	out        io.Writer
	structured bool
	log        *slog.Logger
	warnings   rate.Sometimes

	encoded []byte      // the batch's replies, less the data of reads
	parts   [][]byte    // runs of encoded, alternating with that data
	unsent  net.Buffers // a field only to keep it off the heap
}

func newReplier(out io.Writer, structured bool, log *slog.Logger) *replier {
	return &replier{out: out, structured: structured, log: log, warnings: rate.Sometimes{Interval: warnInterval}}
}

func (p *replier) run(w *window) {
	for batch := w.collect(nil); len(batch) > 0; batch = w.collect(batch) {
		p.send(batch)
		for _, r := range batch {
			if r.hasData() {
				r.io.Data.Release()
			}
		}
		w.release(batch...)
	}
}

// hasData reports whether the device gave us a reference to r.io.Data.
func (r *request) hasData() bool { return r.header.Command == nbdproto.CmdRead && r.err == nil }

func (p *replier) send(batch []*request) {
	p.encoded, p.parts = p.encoded[:0], p.parts[:0]
	start := 0
	for _, r := range batch {
		p.encode(r)
		if r.hasData() {
			// Should encoded move as it grows, this run stays valid in the old array.
			p.parts = append(p.parts, p.encoded[start:], r.io.Data.B)
			start = len(p.encoded)
		}
	}
	if start < len(p.encoded) {
		p.parts = append(p.parts, p.encoded[start:])
	}
	p.unsent = p.parts
	if _, err := p.unsent.WriteTo(p.out); err != nil {
		// Nothing may follow a partial reply. Ending the session is left to the
		// reader, which may yet find NBD_CMD_DISC behind the client's last requests.
		if socket, ok := p.out.(interface{ CloseWrite() error }); ok {
			_ = socket.CloseWrite()
		}
		p.out = io.Discard
	}
	clear(p.parts)
}

func (p *replier) encode(r *request) {
	h := r.header
	if r.err == nil && !r.answerFits() {
		r.err = errBadAnswer
	}
	if r.err != nil {
		p.warn(h, r.err)
	}
	// Other commands may have simple replies even when structured ones are on.
	chunked := p.structured && (h.Command == nbdproto.CmdRead || h.Command == nbdproto.CmdBlockStatus)
	switch {
	case !chunked:
		p.encoded = nbdproto.SimpleReply{Errno: errnoOf(r.err), Cookie: h.Cookie}.Append(p.encoded)
	case r.err != nil:
		p.encoded = appendChunk(p.encoded, nbdproto.ReplyTypeError, h.Cookie, 6)
		p.encoded = be.AppendUint16(be.AppendUint32(p.encoded, uint32(errnoOf(r.err))), 0)
	case h.Command == nbdproto.CmdRead:
		p.encoded = appendChunk(p.encoded, nbdproto.ReplyTypeOffsetData, h.Cookie, 8+h.Length)
		p.encoded = be.AppendUint64(p.encoded, h.Offset)
	default:
		p.encoded = appendStatus(p.encoded, h, r.io.Extents)
	}
}

func (p *replier) warn(h nbdproto.Request, err error) {
	if p.out == io.Discard {
		return
	}
	p.warnings.Do(func() {
		p.log.Warn("NBD request failed", "command", h.Command, "offset", h.Offset, "length", h.Length, "error", err)
	})
}

// answerFits guards the stream: after a reply of the wrong length, the client
// would take headers for data.
func (r *request) answerFits() bool {
	switch r.header.Command {
	case nbdproto.CmdRead:
		return r.io.Data != nil && len(r.io.Data.B) == int(r.header.Length)
	case nbdproto.CmdBlockStatus:
		left := int64(r.header.Length)
		for _, extent := range r.io.Extents {
			if extent.Length <= 0 || extent.Length > left {
				return false
			}
			left -= extent.Length
		}
		return len(r.io.Extents) > 0
	}
	return true
}

// appendChunk encodes the header of a reply's only chunk:
// magic (32), flags (16), type (16), cookie (64), length of what follows (32).
func appendChunk(dst []byte, kind uint16, cookie uint64, length uint32) []byte {
	dst = be.AppendUint32(dst, nbdproto.StructuredReplyMagic)
	dst = be.AppendUint16(dst, nbdproto.ReplyFlagDone)
	dst = be.AppendUint16(dst, kind)
	dst = be.AppendUint64(dst, cookie)
	return be.AppendUint32(dst, length)
}

// appendStatus encodes a block status chunk, merging neighbours of one state.
func appendStatus(dst []byte, h nbdproto.Request, extents []blockio.Extent) []byte {
	limit := maxExtents
	if h.Flags&nbdproto.CmdFlagReqOne != 0 {
		limit = 1
	}
	dst = appendChunk(dst, nbdproto.ReplyTypeBlockStatus, h.Cookie, 0)
	payload := len(dst)
	dst = be.AppendUint32(dst, allocationContext)
	for ; limit > 0 && len(extents) > 0; limit-- {
		run := blockio.Extent{Hole: extents[0].Hole}
		for ; len(extents) > 0 && extents[0].Hole == run.Hole; extents = extents[1:] {
			run.Length += extents[0].Length
		}
		var state uint32
		if run.Hole {
			state = nbdproto.StateHole | nbdproto.StateZero
		}
		dst = be.AppendUint32(be.AppendUint32(dst, uint32(run.Length)), state)
	}
	be.PutUint32(dst[payload-4:], uint32(len(dst)-payload))
	return dst
}
