package nbd

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/nbdproto"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
)

const (
	maxOptionSize      = 64 << 10
	preferredBlockSize = 4096
	// allocationContext is our number for base:allocation.
	allocationContext = 1
)

var (
	be         = binary.BigEndian
	errAborted = errors.New("the client ended the handshake")
)

// terms is what a handshake settles.
type terms struct {
	export      string
	device      blockio.Device
	structured  bool
	blockStatus bool
}

// handshake is the server's side of fixed newstyle negotiation.
type handshake struct {
	conn    net.Conn
	in      *bufio.Reader
	catalog blockio.Catalog
	timeout time.Duration

	terms    terms
	noZeroes bool
	// statusExport is the export for which block status was asked.
	statusExport string

	option nbdproto.Option // the one being answered
	out    []byte          // its answer so far
}

// run answers options until the client has chosen an export. On success the
// caller must close the device.
func (h *handshake) run(ctx context.Context) (terms, error) {
	err := h.greet()
	for err == nil && h.terms.device == nil {
		err = h.step(ctx)
	}
	if err == nil {
		err = h.conn.SetDeadline(time.Time{})
	}
	if err != nil && h.terms.device != nil {
		h.terms.device.Close()
	}
	return h.terms, err
}

func (h *handshake) greet() error {
	const offered = nbdproto.FlagFixedNewstyle | nbdproto.FlagNoZeroes
	h.out = be.AppendUint16(be.AppendUint64(be.AppendUint64(nil, nbdproto.InitMagic), nbdproto.OptionMagic), offered)
	if err := h.send(); err != nil {
		return err
	}
	var answer [4]byte
	if _, err := io.ReadFull(h.in, answer[:]); err != nil {
		return err
	}
	flags := be.Uint32(answer[:])
	if flags&^offered != 0 {
		return fmt.Errorf("unknown client flags %#x", flags&^offered)
	}
	h.noZeroes = flags&nbdproto.FlagNoZeroes != 0
	return nil
}

// send writes the answer, and starts the clock on the client's next message.
func (h *handshake) send() error {
	if err := h.conn.SetDeadline(time.Now().Add(h.timeout)); err != nil {
		return err
	}
	_, err := h.conn.Write(h.out)
	h.out = h.out[:0]
	return err
}

func (h *handshake) step(ctx context.Context) error {
	var header [nbdproto.OptionHeaderSize]byte
	if _, err := io.ReadFull(h.in, header[:]); err != nil {
		return err
	}
	if magic := be.Uint64(header[:]); magic != nbdproto.OptionMagic {
		return fmt.Errorf("bad option magic %#x", magic)
	}
	h.option = nbdproto.Option(be.Uint32(header[8:]))
	length := be.Uint32(header[12:])
	if length > maxOptionSize {
		return h.skipOversized(length)
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(h.in, data); err != nil {
		return err
	}

	switch h.option {
	case nbdproto.OptExportName:
		if err := h.exportName(ctx, string(data)); err != nil {
			return err
		}
	case nbdproto.OptAbort:
		h.reply(nbdproto.RepAck, nil)
		return errors.Join(errAborted, h.send())
	case nbdproto.OptList:
		h.list(data)
	case nbdproto.OptInfo, nbdproto.OptGo:
		h.infoOrGo(ctx, data)
	case nbdproto.OptStructuredReply:
		h.structuredReply(data)
	case nbdproto.OptListMetaContext, nbdproto.OptSetMetaContext:
		h.metaContext(data)
	default:
		h.refuse(nbdproto.RepErrUnsup, "unsupported option")
	}
	return h.send()
}

func (h *handshake) skipOversized(length uint32) error {
	switch h.option {
	case nbdproto.OptExportName: // it has no way to report an error
		return fmt.Errorf("export name of %d bytes", length)
	case nbdproto.OptSetMetaContext: // even a failure replaces the selection
		h.terms.blockStatus = false
	}
	if _, err := io.CopyN(io.Discard, h.in, int64(length)); err != nil {
		return err
	}
	h.refuse(nbdproto.RepErrTooBig, "option too long")
	return h.send()
}

func (h *handshake) reply(kind nbdproto.OptionReply, data []byte) {
	h.out = nbdproto.AppendOptionReply(h.out, h.option, kind, data)
}

func (h *handshake) refuse(kind nbdproto.OptionReply, message string) {
	h.reply(kind, []byte(message[:min(len(message), nbdproto.MaxString)]))
}

func (h *handshake) open(ctx context.Context, name string) (blockio.Device, error) {
	ctx, cancel := context.WithTimeout(ctx, h.timeout)
	defer cancel()
	device, err := h.catalog.Open(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("open %.300q: %w", name, err)
	}
	return device, nil
}

// choose ends the negotiation.
func (h *handshake) choose(name string, device blockio.Device) {
	h.terms.export, h.terms.device = name, device
	h.terms.blockStatus = h.terms.blockStatus && h.statusExport == name
}

// appendExport encodes: size (64), transmission flags (16).
func (h *handshake) appendExport(dst []byte, device blockio.Device) []byte {
	flags := uint16(nbdproto.FlagHasFlags | nbdproto.FlagSendFlush | nbdproto.FlagSendFUA | nbdproto.FlagSendTrim |
		nbdproto.FlagSendWriteZeroes | nbdproto.FlagSendFastZero | nbdproto.FlagCanMultiConn)
	if h.terms.structured {
		flags |= nbdproto.FlagSendDF
	}
	if protected, ok := device.(blockio.Protected); ok && protected.ReadOnly() {
		flags |= nbdproto.FlagReadOnly
	}
	return be.AppendUint16(be.AppendUint64(dst, uint64(device.Size())), flags)
}

func (h *handshake) exportName(ctx context.Context, name string) error {
	device, err := h.open(ctx, name)
	if err != nil {
		return err
	}
	h.choose(name, device)
	h.out = h.appendExport(h.out, device)
	if !h.noZeroes {
		h.out = append(h.out, make([]byte, 124)...)
	}
	return nil
}

func (h *handshake) list(data []byte) {
	if len(data) != 0 {
		h.refuse(nbdproto.RepErrInvalid, "the option takes no data")
		return
	}
	for _, name := range h.catalog.Names() {
		h.reply(nbdproto.RepServer, nbdproto.AppendString(nil, name))
	}
	h.reply(nbdproto.RepAck, nil)
}

// infoOrGo takes a name, a count of wanted facts (16), and each one's type (16).
// It sends the block sizes whether or not they were wanted.
func (h *handshake) infoOrGo(ctx context.Context, data []byte) {
	name, rest, ok := cutString(data)
	if !ok || len(rest) < 2 || len(rest) != 2+2*int(be.Uint16(rest)) {
		h.refuse(nbdproto.RepErrInvalid, "malformed option")
		return
	}
	device, err := h.open(ctx, name)
	switch {
	case errors.Is(err, blockio.ErrShutdown):
		h.refuse(nbdproto.RepErrShutdown, err.Error())
		return
	case errors.Is(err, errCrowded):
		h.refuse(repErrPolicy, err.Error())
		return
	case errors.Is(err, blockio.ErrNotFound):
		h.refuse(nbdproto.RepErrUnknown, err.Error()+" (exports are named NAMESPACE/NAME)")
		return
	case err != nil:
		h.refuse(nbdproto.RepErrUnknown, err.Error())
		return
	}

	h.reply(nbdproto.RepInfo, h.appendExport(be.AppendUint16(nil, nbdproto.InfoExport), device))
	sizes := be.AppendUint16(nil, nbdproto.InfoBlockSize)
	for _, size := range []uint32{blockio.SectorSize, preferredBlockSize, blockio.MaxTransfer} {
		sizes = be.AppendUint32(sizes, size)
	}
	h.reply(nbdproto.RepInfo, sizes)
	h.reply(nbdproto.RepAck, nil)
	if h.option == nbdproto.OptGo {
		h.choose(name, device)
	} else {
		device.Close()
	}
}

func (h *handshake) structuredReply(data []byte) {
	if len(data) != 0 {
		h.refuse(nbdproto.RepErrInvalid, "the option takes no data")
		return
	}
	h.terms.structured = true
	h.reply(nbdproto.RepAck, nil)
}

func (h *handshake) metaContext(data []byte) {
	selecting := h.option == nbdproto.OptSetMetaContext
	if selecting {
		h.terms.blockStatus = false // even a failure replaces the selection
	}
	name, queries, ok := parseMetaContext(data)
	if !ok {
		h.refuse(nbdproto.RepErrInvalid, "malformed option")
		return
	}
	if selecting && !h.terms.structured {
		h.refuse(nbdproto.RepErrInvalid, "ask for structured replies first")
		return
	}

	named := slices.Contains(queries, nbdproto.BaseAllocation)
	switch {
	case selecting && named:
		h.terms.blockStatus, h.statusExport = true, name
		h.reply(nbdproto.RepMetaContext, append(be.AppendUint32(nil, allocationContext), nbdproto.BaseAllocation...))
	case !selecting && (named || len(queries) == 0 || slices.Contains(queries, "base:")):
		h.reply(nbdproto.RepMetaContext, append(be.AppendUint32(nil, 0), nbdproto.BaseAllocation...))
	}
	h.reply(nbdproto.RepAck, nil)
}

// parseMetaContext decodes a name, a count of queries (32), and each query as a string.
func parseMetaContext(data []byte) (name string, queries []string, ok bool) {
	name, data, ok = cutString(data)
	if !ok || len(data) < 4 {
		return "", nil, false
	}
	count, data := be.Uint32(data), data[4:]
	for range count {
		var query string
		if query, data, ok = cutString(data); !ok {
			return "", nil, false
		}
		queries = append(queries, query)
	}
	return name, queries, len(data) == 0
}

// cutString is the inverse of nbdproto.AppendString.
func cutString(data []byte) (s string, rest []byte, ok bool) {
	if len(data) < 4 {
		return "", nil, false
	}
	length, data := be.Uint32(data), data[4:]
	if length > nbdproto.MaxString || int(length) > len(data) {
		return "", nil, false
	}
	return string(data[:length]), data[length:], true
}
