package ioswitch

import (
	"errors"
	"sync/atomic"
	"time"
)

// ErrFull means that not even the index of a buffer has room.
var ErrFull = errors.New("the buffers are full, and no checkpoint came: raise the agent's --lockstep-volume-buffer and --lockstep-node-buffer")

// What happens as the buffers fill, in eighths of either limit.
//
// A write never waits for room. A VM cannot be checkpointed until its writes have
// ended, so they would wait for each other. Data past the limit goes to disk instead.
const (
	mergeAt      = 2
	checkpointAt = 4
	spillAt      = 7
	fullAt       = 8

	// entryBytes is the most that a block or a span takes in a buffer's index.
	entryBytes = 128
	// spillDelay is the pause per MiB written once data goes to disk.
	spillDelay = 20 * time.Millisecond
)

// Budget bounds the memory of a node's buffers. It is safe for concurrent use.
type Budget struct {
	// VolumeBytes is for the two buffers of one volume, and NodeBytes for all.
	VolumeBytes, NodeBytes int64

	used atomic.Int64
}

// Used returns the bytes in all buffers.
func (b *Budget) Used() int64 { return b.used.Load() }

// takeLocked reserves memory, unless that would pass so many eighths of a limit.
func (d *Disk) takeLocked(b *buffer, bytes, eighths int64) bool {
	budget := d.budget
	if d.used.Load()+bytes > budget.VolumeBytes/8*eighths {
		return false
	}
	for {
		used := budget.used.Load()
		if used+bytes > budget.NodeBytes/8*eighths {
			return false
		}
		if budget.used.CompareAndSwap(used, used+bytes) {
			b.bytes += bytes
			d.used.Add(bytes)
			return true
		}
	}
}

func (d *Disk) giveLocked(b *buffer, bytes int64) {
	b.bytes -= bytes
	d.used.Add(-bytes)
	d.budget.used.Add(-bytes)
}

// past reports whether the disk holds memory, and a limit is used to so many eighths.
func (d *Disk) past(eighths int64) bool {
	used, budget := d.used.Load(), d.budget
	return used > 0 && (used >= budget.VolumeBytes/8*eighths || budget.used.Load() >= budget.NodeBytes/8*eighths)
}

// Spilling reports whether the buffers have reached a limit since the last commit.
func (d *Disk) Spilling() bool { return d.spilling.Load() }

// Delay is the pause that either VM is to make per MiB written.
func (d *Disk) Delay() time.Duration {
	if d.spilling.Load() || d.log.Pressure().Wait {
		return spillDelay
	}
	return 0
}
