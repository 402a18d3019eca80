package lockstep

import (
	"encoding/binary"
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// The points in a checkpoint at which a wire can go dead.
const (
	// inState is after the secondary has stopped, with a part of the primary's state sent.
	inState = iota + 1
	// atReceived is after the secondary has it all. The primary never hears so.
	atReceived
)

// wordRecordBytes is the size of a TLS record that holds one of the secondary's words.
const wordRecordBytes = 4 + 1 + 16

// wire carries the connections between two sides, until it goes dead. It then drops
// everything, as a partition does, and the end of a connection too.
type wire struct {
	listener net.Listener
	dead     atomic.Bool
	trap     atomic.Int32
	// lastRecord means that the wire goes dead after the primary's next on the migration stream.
	lastRecord atomic.Bool
}

// newWire calls arrived before the primary hears that its VM has.
func newWire(t *testing.T, to string, arrived func()) *wire {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	w := &wire{listener: listener}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for channel := 0; ; channel++ {
			primary, err := listener.Accept()
			if err != nil {
				return
			}
			secondary, err := net.Dial("tcp", to)
			if err != nil {
				primary.Close()
				continue
			}
			t.Cleanup(func() { primary.Close(); secondary.Close() })
			isMigration, words := channel == 1, 0
			go w.carry(secondary, primary, func(int) (deadAfter bool) { return isMigration && w.lastRecord.Load() })
			go w.carry(primary, secondary, func(length int) bool {
				if isMigration && length == wordRecordBytes {
					// After READY they come in threes: REPLY, RECEIVED and LOADED.
					switch trap := w.trap.Load(); {
					case words == 0:
						arrived()
					case trap == inState && words%3 == 1:
						w.lastRecord.Store(true)
					case trap == atReceived && words%3 == 2:
						w.dead.Store(true)
					}
					words++
				}
				return false
			})
		}
	}()
	return w
}

func (w *wire) address() string { return w.listener.Addr().String() }

func (w *wire) carry(to, from net.Conn, see func(recordLength int) (deadAfter bool)) {
	const headerBytes = 5
	for record := make([]byte, headerBytes+1<<16); ; {
		_, err := io.ReadFull(from, record[:headerBytes])
		length := int(binary.BigEndian.Uint16(record[3:]))
		if err == nil {
			_, err = io.ReadFull(from, record[headerBytes:][:length])
		}
		if err != nil {
			if !w.dead.Load() {
				to.Close()
			}
			return
		}
		deadAfter := see(length)
		if !w.dead.Load() {
			_, _ = to.Write(record[:headerBytes+length]) // the other direction finds out
		}
		if deadAfter {
			w.dead.Store(true)
		}
	}
}
