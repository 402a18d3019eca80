// Package codec reads and writes the small binary structures that agents send
// and store. A format is described once, as a function that walks its fields,
// and the same function encodes and decodes.
//
// Numbers are unsigned varints, and byte strings and lists start with their length.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrMalformed is the class of every decoding error.
var ErrMalformed = errors.New("malformed data")

// Codec is an encoder or a decoder. An encoder never writes to what it walks. A
// decoder leaves every field after its first error alone.
type Codec struct {
	data     []byte
	decoding bool
	err      error
}

// Encoder appends to dst.
func Encoder(dst []byte) Codec { return Codec{data: dst} }

// Decoder reads src. Decoded byte strings point into it.
func Decoder(src []byte) Codec { return Codec{data: src, decoding: true} }

// Decoding reports whether c is a decoder.
func (c *Codec) Decoding() bool { return c.decoding }

// Encoded returns what an encoder has written.
func (c *Codec) Encoded() []byte { return c.data }

// Finish returns a decoder's first error. Bytes left over are one.
func (c *Codec) Finish() error {
	c.Require(len(c.data) == 0, "bytes after the end")
	return c.err
}

// Require fails a decoder unless ok.
func (c *Codec) Require(ok bool, problem string) {
	if !ok && c.decoding && c.err == nil {
		c.err, c.data = fmt.Errorf("%w: %s", ErrMalformed, problem), nil
	}
}

// Uint walks a number that is not negative.
func Uint[T ~uint8 | ~uint64 | ~int64 | ~int](c *Codec, v *T) {
	if !c.decoding {
		c.data = binary.AppendUvarint(c.data, uint64(*v))
		return
	}
	u, n := binary.Uvarint(c.data)
	c.Require(n > 0, "truncated number")
	c.Require(uint64(T(u)) == u && T(u) >= 0, "number out of range")
	if c.err == nil {
		*v, c.data = T(u), c.data[n:]
	}
}

// Bool walks a flag.
func (c *Codec) Bool(v *bool) {
	var b uint8
	if *v {
		b = 1
	}
	Uint(c, &b)
	if c.Require(b <= 1, "flag out of range"); c.decoding && c.err == nil {
		*v = b == 1
	}
}

// Uint32 walks four little-endian bytes.
func (c *Codec) Uint32(v *uint32) {
	if !c.decoding {
		c.data = binary.LittleEndian.AppendUint32(c.data, *v)
	} else if c.Require(len(c.data) >= 4, "truncated number"); c.err == nil {
		*v, c.data = binary.LittleEndian.Uint32(c.data), c.data[4:]
	}
}

// Bytes walks a byte string.
func (c *Codec) Bytes(v *[]byte) {
	n := len(*v)
	Uint(c, &n)
	if !c.decoding {
		c.data = append(c.data, *v...)
	} else if c.Require(n <= len(c.data), "truncated byte string"); c.err == nil && n > 0 {
		*v, c.data = c.data[:n:n], c.data[n:]
	}
}

// List walks the length of a list of at most limit items and returns the items,
// for the caller to walk in turn. Each must take at least one byte.
func List[S ~[]T, T any](c *Codec, list *S, limit int) S {
	n := len(*list)
	Uint(c, &n)
	if c.decoding {
		*list = nil
		if c.Require(n <= limit && n <= len(c.data), "list too long"); c.err == nil && n > 0 {
			*list = make(S, n)
		}
	}
	return *list
}
