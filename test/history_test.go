package test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// A history treats the start of a volume as registers. Two share each block, so
// a careless merge of a partial block shows up as a lost write.
const (
	registers     = 16
	registerBytes = 2048
)

// access is an operation's input. A read's output is the value that it saw.
type access struct {
	register int
	// value is unique to a write, and zero in a read.
	value uint64
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, operation := range history {
			register := operation.Input.(access).register
			parts[register] = append(parts[register], operation)
		}
		return parts
	},
	Init: func() any { return uint64(0) },
	Step: func(state, input, output any) (bool, any) {
		if written := input.(access).value; written != 0 {
			return true, written
		}
		return output == state, state
	},
}

// history records what clients saw.
type history struct {
	start     time.Time
	lastValue atomic.Uint64

	mu         sync.Mutex
	operations []porcupine.Operation
	// completed counts the operations that succeeded, by node.
	completed map[string]int
}

func newHistory() *history { return &history{start: time.Now(), completed: map[string]int{}} }

func (h *history) completedThrough(node string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.completed[node]
}

// client reads and writes through a node until ctx ends. It connects again
// when that node has died; any other error is a failure.
func (h *history) client(ctx context.Context, s *sandbox.Sandbox, node, volume string) error {
	for ctx.Err() == nil {
		disk, err := s.Dial(ctx, node, volume)
		if err != nil {
			time.Sleep(20 * time.Millisecond)
			continue
		}
		release := context.AfterFunc(ctx, func() { disk.Close() })
		for err == nil {
			err = h.operate(disk, node)
			time.Sleep(rand.N(4 * time.Millisecond))
		}
		release()
		disk.Close()
		if !errors.Is(err, nbdclient.ErrDisconnected) {
			return fmt.Errorf("through %s: %w", node, err)
		}
	}
	return nil
}

func (h *history) operate(disk *nbdclient.Client, node string) (err error) {
	input := access{register: rand.IntN(registers)}
	offset := int64(input.register) * registerBytes
	operation := porcupine.Operation{Call: int64(time.Since(h.start))}
	if rand.IntN(2) == 0 {
		input.value = h.lastValue.Add(1)
		_, err = disk.WriteAt(registerContent(input.value), offset)
	} else {
		content := make([]byte, registerBytes)
		if _, err := disk.ReadAt(content, offset); err != nil {
			return err
		}
		value := binary.BigEndian.Uint64(content)
		if !bytes.Equal(content, registerContent(value)) {
			return fmt.Errorf("register %d is torn: %x", input.register, content)
		}
		operation.Output = value
	}
	operation.Input, operation.Return = input, int64(time.Since(h.start))

	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		// A write without an answer may take effect at any later time, or never.
		operation.Return = math.MaxInt64
	} else {
		h.completed[node]++
	}
	h.operations = append(h.operations, operation)
	return err
}

func registerContent(value uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, value), registerBytes/8)
}

// withStaleRead returns a copy of operations in which one read sees a value that
// had been overwritten before it began. It returns nil if none can be found.
func withStaleRead(operations []porcupine.Operation) []porcupine.Operation {
	var chain []porcupine.Operation // writes to register 0, each after the last
	for i, operation := range operations {
		input := operation.Input.(access)
		switch {
		case input.register != 0 || operation.Return == math.MaxInt64:
		case len(chain) > 0 && operation.Call <= chain[len(chain)-1].Return:
		case input.value != 0:
			chain = append(chain, operation)
		case len(chain) >= 2:
			doctored := slices.Clone(operations)
			doctored[i].Output = chain[len(chain)-2].Input.(access).value
			return doctored
		}
	}
	return nil
}
