package metrics

import (
	"github.com/godwit-storage/godwit/internal/series"
	"github.com/godwit-storage/godwit/node-agent/internal/lockstep"
)

var (
	bufferBytes     = series.Gauge("lockstep_buffer_bytes", "Memory in a secondary's buffer for the primary VM's writes (pvm) or its own (svm).", "namespace", "volume", "buffer")
	bufferLimit     = series.Gauge("lockstep_buffer_limit_bytes", "The most memory that a node's buffers may take.")
	mergedBlocks    = series.Counter("lockstep_merged_blocks_total", "Blocks that both VMs wrote alike, and that went to disk before a checkpoint.", "namespace", "volume")
	spilledBlocks   = series.Counter("lockstep_spilled_blocks_total", "Blocks that were kept on disk because the buffers were at their limit.", "namespace", "volume")
	commitSeconds   = series.Histogram("lockstep_checkpoint_seconds", "Time to commit a VM checkpoint on a secondary's disks.")
	takeOverSeconds = series.Histogram("lockstep_failover_seconds", "Time for a secondary's disks to take over, less the wait for the primary's lease.")
)

func describePairs(to series.Sink, s *lockstep.Stats) {
	to.Add(bufferLimit, float64(s.LimitBytes))
	addDurations(to, commitSeconds, s.Checkpoints)
	addDurations(to, takeOverSeconds, s.Failovers)
	for export, v := range s.Volumes {
		namespace, name := split(export)
		to.Add(bufferBytes, float64(v.PVMBytes), namespace, name, "pvm")
		to.Add(bufferBytes, float64(v.SVMBytes), namespace, name, "svm")
		to.Add(mergedBlocks, float64(v.MergedBlocks), namespace, name)
		to.Add(spilledBlocks, float64(v.SpilledBlocks), namespace, name)
	}
}
