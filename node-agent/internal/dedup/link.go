package dedup

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
)

// link is one end of the stream. Any goroutine may send, and one receives.
type link struct {
	stream io.ReadWriter
	mu     sync.Mutex
	// carried counts the bytes both ways.
	carried atomic.Int64
}

func (l *link) send(m message) error { return l.write(frameOf(m)) }

func (l *link) write(frame []byte) error {
	l.carried.Add(int64(len(frame)))
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.stream.Write(frame)
	return err
}

func (l *link) receive() (message, error) {
	var header [headerBytes]byte
	if _, err := io.ReadFull(l.stream, header[:]); errors.Is(err, io.EOF) {
		return nil, errors.New("the other site hung up")
	} else if err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header[:]) & (1<<24 - 1)
	if length > maxFrameBytes {
		return nil, malformed(fmt.Sprintf("frame of %d bytes", length))
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(l.stream, body); err != nil {
		return nil, err
	}
	l.carried.Add(headerBytes + int64(length))
	if header[0] == kindOf(&hello{}) && length > 0 && body[0] != version {
		return nil, call.Refuse("UnknownVersion", "the other site deduplicates in version %d and this one in %d: upgrade the older", body[0], version)
	}
	for _, m := range []message{new(hello), new(offer), new(want), new(data), new(withheld), new(again), new(refill), new(ack)} {
		if kindOf(m) == header[0] {
			c := codec.Decoder(body)
			m.walk(&c)
			return m, c.Finish()
		}
	}
	return nil, malformed("unknown kind of message")
}

// meet receives the other side's hello, which must agree with ours.
func (l *link) meet(ours *hello) (*hello, error) {
	m, err := l.receive()
	theirs, ok := m.(*hello)
	switch {
	case err != nil:
		return nil, err
	case !ok:
		return nil, unexpected(m)
	case theirs.size != ours.size || theirs.from != ours.from:
		return nil, fmt.Errorf("the other site copies %d bytes from offset %d, and this one %d from %d", theirs.size, theirs.from, ours.size, ours.from)
	}
	return theirs, nil
}
