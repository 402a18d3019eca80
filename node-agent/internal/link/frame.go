package link

import "fmt"

// MaxFrame is the most bytes that one frame may carry.
const MaxFrame = 48 << 20

// After the handshake each direction is a stream of frames:
//
//	kind (8 bits), length (32), payload
const frameHeaderSize = 5

type frameKind uint8

const (
	dataFrame frameKind = 1 // the handler's bytes
	pingFrame frameKind = 2 // a ping
	pongFrame frameKind = 3 // the nonce (64) of the ping that it answers

	pingSize = 24
	pongSize = 8
)

// appendFrame also returns the length of the payload.
func appendFrame(dst []byte, kind frameKind, encode func([]byte) []byte) ([]byte, int) {
	start := len(dst)
	dst = encode(append(dst, byte(kind), 0, 0, 0, 0))
	length := len(dst) - start - frameHeaderSize
	be.PutUint32(dst[start+1:], uint32(length))
	return dst, length
}

func parseFrameHeader(b []byte) (frameKind, int, error) {
	kind, length := frameKind(b[0]), be.Uint32(b[1:])
	if kind == dataFrame && length <= MaxFrame || kind == pingFrame && length == pingSize || kind == pongFrame && length == pongSize {
		return kind, int(length), nil
	}
	return 0, 0, fmt.Errorf("invalid frame of kind %d and %d bytes", kind, length)
}
