// Package report is what the writer tells the tests, as lines of JSON.
package report

import "time"

const (
	// Lanes is how many streams of writes run at once.
	Lanes = 4
	// Slots is the number of blocks of each lane. In that many writes, a lane
	// reads back and checks every one of them.
	Slots = 96
)

// Counts holds a number of writes for each lane.
type Counts [Lanes]uint64

// Status is the state of a writer.
type Status struct {
	// Found is how far the earlier writers of this disk had come.
	Found Counts
	// Completed goes on from Found.
	Completed Counts
	// LongestWait is the slowest write so far, with its checks.
	LongestWait time.Duration
	// Device is the major:minor of the disk, or of the file system that holds it.
	Device string
	// Size is in bytes: that of the file system, or that of the device, whose
	// last block has been written and read back.
	Size int64
	// Corruption describes the first block that was not what had been written.
	Corruption string `json:",omitempty"`
	// Error is the first I/O error. The lane that meets one keeps trying to write.
	Error string `json:",omitempty"`
	// Refused and Accepted count those tries.
	Refused, Accepted int
}
