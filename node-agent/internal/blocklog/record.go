package blocklog

import "time"

// BlockSize is the unit in which the log stores and checksums data.
const BlockSize = 4096

// Block is an address as the guest sees it, in units of BlockSize.
type Block uint64

// Blocks is the size of every log's address space: 128 TiB.
const Blocks Block = 1 << 35

// Seq is a sequence number in a volume's history. The log stamps each block
// with the Seq of its last change. A block never written is Zero with stamp 0.
type Seq uint64

// PinID names a pin. The caller chooses it.
type PinID uint64

// Kind says what a record does. The values are stored and sent.
type Kind uint8

// The first three kinds are also the states that a block can be in.
const (
	// Data stores Count blocks.
	Data Kind = iota + 1
	// Zero makes Count blocks read as zeros and gives their space back.
	Zero
	// Unfetched marks Count blocks whose contents are still at the volume's source.
	Unfetched
	// Pin keeps the present state of every block readable through Log.At.
	Pin
	// Unpin drops a pin and frees what only it kept.
	Unpin
	// Revert puts every block, with its stamp, back as it was at the newest
	// pin, which it must name, and drops that pin. Notes stay as they are.
	Revert
)

// Record is one change. Stamps need not rise from record to record: a copy that
// catches up stores blocks with the stamps they have on the primary.
type Record struct {
	Kind  Kind
	Block Block
	Count Block
	Stamp Seq
	Pin   PinID

	// Data holds Count blocks, and Sums the Checksum of each. The log stores
	// the sums as given, so that they protect a block from the primary's
	// memory to the read on any replica.
	Data []byte
	Sums []uint32
}

// FirstBad returns the first block whose data does not match its sum, if there is one.
func (r *Record) FirstBad() (Block, bool) {
	for i, sum := range r.Sums {
		if b := r.Block + Block(i); Checksum(b, r.Data[i*BlockSize:][:BlockSize]) != sum {
			return b, true
		}
	}
	return 0, false
}

// Note is a small named value that the log keeps for its owner. A nil Value
// deletes it.
type Note struct {
	Key   string
	Value []byte
}

// Batch is the unit of atomicity. After a crash the log holds a prefix of the
// batches appended to it, each whole, and that prefix includes all that were synced.
type Batch struct {
	Records []Record
	Notes   []Note
}

// Extent is a run of blocks in one state: Data, Zero or Unfetched.
type Extent struct {
	Block Block
	Count Block
	Kind  Kind
}

// Fetched is a run of blocks as the volume's source has them.
type Fetched struct {
	Block Block
	Data  []byte
}

// Pressure tells the owner how to admit new data. The zero value admits freely.
type Pressure struct {
	// Delay is the pause to make per MiB written, so that maintenance keeps up.
	Delay time.Duration
	// Wait means that data must wait for maintenance, which will make room.
	Wait bool
	// Full means that there is no room and maintenance cannot make any.
	Full bool
}
