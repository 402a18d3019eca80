package scrub

import (
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// Stats counts from the agent's start, verifications included. A map page counts as a block.
type Stats struct {
	ReadBytes, BadBlocks, MendedBlocks int64
	Copies                             map[engine.VolumeID]CopyStats
}

// CopyStats describes one copy.
type CopyStats struct {
	// DamagedBlocks cannot be mended at present.
	DamagedBlocks int64
	// CompletedAt is the end of the last pass, or when the copy was first seen if none has ended.
	CompletedAt time.Time
}

// Stats waits for no disk and no volume.
func (s *Service) Stats() Stats {
	stats := Stats{ReadBytes: s.readBytes.Load(), BadBlocks: s.bad.Load(), MendedBlocks: s.mended.Load(), Copies: map[engine.VolumeID]CopyStats{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, book := range s.ledgers {
		r := book.get()
		if r.Finished.IsZero() {
			r.Finished = r.Created
		}
		stats.Copies[id] = CopyStats{DamagedBlocks: int64(len(r.Damaged) + len(r.Unmapped)), CompletedAt: r.Finished}
	}
	return stats
}
