package colo

import (
	"encoding/binary"
	"fmt"
	"io"
)

// word is all that a secondary QEMU says on its migration stream: a big-endian
// number. So the stream can be followed without parsing the primary's side of it.
type word uint32

const (
	// wordReady says that the secondary has started, from the state in which the primary has stopped.
	wordReady word = 0
	// wordReply says that it has stopped for a checkpoint. The primary stops before it sends more.
	wordReply word = 2
	// wordReceived says that it has the primary's whole state, and is about to take it on.
	wordReceived word = 5
	// wordLoaded says that it runs again. The primary then does too.
	wordLoaded word = 6

	wordNone word = 1<<32 - 1
)

var wordAfter = map[word]word{wordNone: wordReady, wordReady: wordReply, wordReply: wordReceived, wordReceived: wordLoaded, wordLoaded: wordReply}

// followWords passes on each word, with the number of its checkpoint, until that or
// the stream fails. It returns the last word heard.
func followWords(r io.Reader, pass func(w word, checkpoint uint64) error) (last word, err error) {
	var checkpoint uint64
	for last = wordNone; err == nil; err = pass(last, checkpoint) {
		var w word
		if err := binary.Read(r, binary.BigEndian, &w); err != nil {
			return last, fmt.Errorf("the migration stream: %w", err)
		}
		if w != wordAfter[last] {
			return last, fmt.Errorf("the secondary QEMU said %d in place of %d: turn off return-path, multifd, post-copy and QEMU's own TLS", w, wordAfter[last])
		}
		if last = w; w == wordReply {
			checkpoint++
		}
	}
	return last, err
}

func (w word) send(to io.Writer) error { return binary.Write(to, binary.BigEndian, w) }
