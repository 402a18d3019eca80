package metrics

import (
	"github.com/godwit-storage/godwit/internal/series"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/meter"
)

var (
	requestSeconds    = series.Histogram("volume_request_seconds", "The time from a client's request to its answer.", "namespace", "volume", "op")
	requestBytes      = series.Counter("volume_request_bytes_total", "The bytes in requests that succeeded.", "namespace", "volume", "op")
	requestErrors     = series.Counter("volume_request_errors_total", "Requests that ended in an error.", "namespace", "volume", "op")
	inFlight          = series.Gauge("volume_requests_in_flight", "Requests that wait for an answer.", "namespace", "volume")
	throttledRequests = series.Counter("volume_throttled_requests_total", "Requests that a volume's limits held back.", "namespace", "volume")
	throttledSeconds  = series.Counter("volume_throttled_seconds_total", "The sum of the requests' waits for a volume's limits.", "namespace", "volume")

	liveBytes      = series.Gauge("replica_live_bytes", "The data in a copy that the volume or a pin needs.", "namespace", "volume")
	pinnedBytes    = series.Gauge("replica_pinned_bytes", "An upper bound on the live data that only pins need.", "namespace", "volume")
	garbageBytes   = series.Gauge("replica_garbage_bytes", "What a copy's files hold that nothing needs.", "namespace", "volume")
	diskBytes      = series.Gauge("replica_disk_bytes", "The size of a copy's files.", "namespace", "volume")
	compactedBytes = series.Counter("replica_compacted_bytes_total", "The data that compaction has moved.", "namespace", "volume")
	catchUpBytes   = series.Counter("replica_catch_up_bytes_total", "The data that a copy has taken in order to catch up.", "namespace", "volume")
	failovers      = series.Counter("replica_failovers_total", "Times that a copy took over from a primary that had not resigned.", "namespace", "volume")
	handOvers      = series.Counter("replica_handovers_total", "Times that a copy took over from a primary that had resigned.", "namespace", "volume")
	checksumErrors = series.Counter("replica_checksum_errors_total", "Times that a block failed its checksum or could not be read.", "namespace", "volume")
	repairedBlocks = series.Counter("replica_repaired_blocks_total", "Bad blocks that a read met, and that were replaced from another copy.", "namespace", "volume")
)

var opNames = map[blockio.Op]string{blockio.Read: "read", blockio.Write: "write", blockio.Zero: "zero", blockio.Flush: "flush"}

func describeTraffic(to series.Sink, t *meter.Traffic, namespace, name string) {
	to.Add(inFlight, float64(t.InFlight), namespace, name)
	for op, o := range t.Ops {
		addDurations(to, requestSeconds, o.Durations, namespace, name, opNames[op])
		to.Add(requestErrors, float64(o.Errors), namespace, name, opNames[op])
		if op != blockio.Flush {
			to.Add(requestBytes, float64(o.Bytes), namespace, name, opNames[op])
		}
	}
}

func describeCopy(to series.Sink, c *engine.CopyStats, namespace, name string) {
	for family, value := range map[series.Family]int64{
		liveBytes: c.LiveBytes, pinnedBytes: c.PinnedBytes, garbageBytes: c.GarbageBytes, diskBytes: c.DiskBytes,
		compactedBytes: c.CompactedBytes, catchUpBytes: c.CatchUpBytes,
		failovers: c.Failovers, handOvers: c.HandOvers,
		checksumErrors: c.BadReads, repairedBlocks: c.RepairedBlocks,
	} {
		to.Add(family, float64(value), namespace, name)
	}
}
