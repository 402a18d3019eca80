package salvage

import (
	"encoding/json"
	"slices"
)

// State sums up a copy.
type State string

const (
	// Whole means that every block is as the volume had it at the copy's position.
	Whole State = "Whole"
	// NeedsSource would be Whole, but for blocks that it had not fetched yet.
	NeedsSource State = "NeedsSource"
	// Damaged means that blocks are lost or in doubt, or that the last changes may be.
	Damaged State = "Damaged"
	// Incomplete means that the blocks are of no one state that the volume had.
	Incomplete State = "Incomplete"
	// Unreadable means that nothing can be got from the folder.
	Unreadable State = "Unreadable"
)

// Copy describes one folder.
type Copy struct {
	Folder string `json:"folder"`
	// Volume is NAMESPACE/NAME. It and Node are empty if the label is lost.
	Volume    string `json:"volume,omitempty"`
	VolumeID  string `json:"volumeID"`
	ReplicaID string `json:"replicaID,omitempty"`
	Node      string `json:"node,omitempty"`
	SizeBytes int64  `json:"sizeBytes"`
	Epoch     uint64 `json:"epoch"`
	Sequence  uint64 `json:"sequence"`
	State     State  `json:"state"`
	// Newest marks the copies at the latest position, of those given that hold a state of the volume.
	Newest bool `json:"newest"`
	// Suspect means that writes which the guest had not flushed may be missing.
	Suspect bool `json:"suspect"`
	// Source says where the unfetched blocks are.
	Source json.RawMessage `json:"source,omitempty"`
	// LogFormat and ReplicaFormat are versions, and 0 if not known.
	LogFormat     int `json:"logFormat"`
	ReplicaFormat int `json:"replicaFormat"`
	// DataBytes is the volume's data, and DiskBytes the folder's files, with garbage and pins.
	DataBytes int64 `json:"dataBytes"`
	DiskBytes int64 `json:"diskBytes"`
	// Damage is what is wrong with the files. It need not have cost any block.
	Damage   []string `json:"damage,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Ranges   []Range  `json:"ranges,omitempty"`
}

// Whole reports whether every block is as the volume had it at the copy's position.
func (c *Copy) Whole() bool { return c.State == Whole }

// Totals sums the lengths of the ranges, in one for each fault that occurs.
func (c *Copy) Totals() (totals []Range) {
	for _, r := range c.Ranges {
		if i := slices.IndexFunc(totals, func(t Range) bool { return t.Fault == r.Fault }); i >= 0 {
			totals[i].Length += r.Length
		} else {
			totals = append(totals, r)
		}
	}
	return totals
}

// Fault says why a range is not to be trusted.
type Fault string

// The faults, each of which has a Meaning.
const (
	Lost      Fault = "Lost"
	Unfetched Fault = "Unfetched"
	Stale     Fault = "MaybeStale"
	Unknown   Fault = "MaybeWritten"
)

// Meaning goes on with a sentence that starts with an amount.
func (f Fault) Meaning() string {
	return map[Fault]string{
		Lost:      "fail their checksums or are gone, and read as zeros",
		Unfetched: "were still at the volume's source, and read as zeros",
		Stale:     "hold the newest data that was found, which a missing batch may have overwritten or discarded",
		Unknown:   "read as zeros, and a missing batch may have written them",
	}[f]
}

// Range is a part of a volume, in bytes, that is not to be trusted.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
	Fault  Fault `json:"fault"`
}
