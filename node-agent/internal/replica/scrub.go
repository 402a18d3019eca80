package replica

import (
	"path/filepath"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
)

// scrubPath is a file beside the log, so that it goes when the copy does.
func (s *Store) scrubPath() string { return filepath.Join(s.home.Dir, s.name, "scrub") }

// ScrubRecord returns what SaveScrubRecord last stored. Both may run beside any job.
func (s *Store) ScrubRecord() ([]byte, error) { return disk.ReadFile(s.home.FS, s.scrubPath()) }

// SaveScrubRecord keeps a scrub's progress. Calls must not overlap.
func (s *Store) SaveScrubRecord(record []byte) error {
	return disk.WriteAtomic(s.home.FS, s.scrubPath(), record)
}
