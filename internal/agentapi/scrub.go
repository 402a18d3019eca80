package agentapi

import "github.com/godwit-storage/godwit/internal/call"

// LogBytes is the offset at which a scrub or a comparison is done. Beyond the
// largest volume lies a mirror's stage.
const LogBytes = 1 << 47

// Range is a run of bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Copy names one copy of a volume.
type Copy struct {
	Node    string `json:"node"`
	Replica uint64 `json:"replica"`
}

// Stretch is a copy from an offset on. An answer says how far it has got.
type Stretch struct {
	Volume  string `json:"volume"`
	Replica uint64 `json:"replica"`
	Offset  int64  `json:"offset"`
}

// Scrubbed is what a few seconds of scrubbing found below Next.
type Scrubbed struct {
	Next      int64 `json:"next"`
	ReadBytes int64 `json:"readBytes"`
	// Mended counts blocks and map pages.
	Mended int64 `json:"mended"`
	// Damaged has the bad blocks that are left, and Unmapped those under a bad map page.
	Damaged  []Range `json:"damaged,omitempty"`
	Unmapped []Range `json:"unmapped,omitempty"`
}

// WantedBlock names a version of a block by its stamp and checksum.
type WantedBlock struct {
	Volume string `json:"volume"`
	Block  uint64 `json:"block"`
	Stamp  uint64 `json:"stamp"`
	Sum    uint32 `json:"sum"`
	// Written, unless it is zero, is the position that gave the stamp.
	Written Mark `json:"written"`
	// Through, unless it is zero, is a position at which the block still had that version.
	Through Mark `json:"through"`
}

// Run is blocks of one kind and stamp. If they hold data, each has a checksum.
type Run struct {
	Count uint64   `json:"n"`
	Kind  uint8    `json:"k"`
	Stamp uint64   `json:"t"`
	Sums  []uint32 `json:"s,omitempty"`
}

// Listing is a first part of a stretch, without gaps, at an instant between two marks of one reign.
type Listing struct {
	Before Mark  `json:"before"`
	After  Mark  `json:"after"`
	Runs   []Run `json:"runs"`
}

// Comparison asks how the other copies differ from the first, from an offset on.
type Comparison struct {
	Volume string `json:"volume"`
	Copies []Copy `json:"copies"`
	Offset int64  `json:"offset"`
}

// Compared is what a few seconds of comparing found below Next, by node.
type Compared struct {
	Next    int64              `json:"next"`
	Differs map[string][]Range `json:"differs,omitempty"`
}

// The calls that check copies. The caller keeps the place, so none leaves anything behind.
const (
	Scrub     call.Method[Stretch, Scrubbed]    = "/v1/scrub/read"
	LendBlock call.Download[WantedBlock]        = "/v1/scrub/lend"
	ListSums  call.Method[Stretch, Listing]     = "/v1/scrub/sums"
	Compare   call.Method[Comparison, Compared] = "/v1/scrub/compare"
)
