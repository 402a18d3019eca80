package metrics

import (
	"time"

	"github.com/godwit-storage/godwit/internal/series"
	"github.com/godwit-storage/godwit/node-agent/internal/scrub"
)

var (
	scrubInterval = series.Gauge("scrub_interval_seconds", "How often each copy is to be scrubbed. 0 means never.")
	scrubRead     = series.Counter("scrub_read_bytes_total", "What scrubs and verifications have read.")
	scrubBad      = series.Counter("scrub_bad_blocks_total", "Bad blocks that scrubs and verifications have found.")
	scrubMended   = series.Counter("scrub_mended_blocks_total", "Bad blocks that scrubs and verifications have mended.")
	scrubDamaged  = series.Gauge("scrub_damaged_blocks", "A copy's blocks that are bad and cannot be mended.", "namespace", "volume")
	scrubEnded    = series.Gauge("scrub_last_completed_timestamp_seconds", "The end of a copy's last pass, or else its creation.", "namespace", "volume")
)

func describeScrubs(to series.Sink, s scrub.Stats, interval time.Duration) {
	to.Add(scrubInterval, interval.Seconds())
	to.Add(scrubRead, float64(s.ReadBytes))
	to.Add(scrubBad, float64(s.BadBlocks))
	to.Add(scrubMended, float64(s.MendedBlocks))
}

func describeScrubbed(to series.Sink, c scrub.CopyStats, namespace, name string) {
	to.Add(scrubDamaged, float64(c.DamagedBlocks), namespace, name)
	to.AddTime(scrubEnded, c.CompletedAt, namespace, name)
}
