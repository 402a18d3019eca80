package agentapi

import (
	"time"

	"github.com/godwit-storage/godwit/internal/call"
)

// Reasons for which a migration has stopped, or refuses something.
const (
	// FarCopyMissing means that the far site has no volume of this migration.
	FarCopyMissing = "FarCopyMissing"
	// PostCopy means that a volume still has blocks at the site that it migrated from.
	PostCopy = "PostCopy"
)

// MigrationSettings is what a volume's status says of the migration that moves it away. The zero value means none.
type MigrationSettings struct {
	ID, Site           string
	Namespace, FarName string
	MaxPause           time.Duration
	BytesPerSecond     int64
	PostCopy, DryRun   bool
	Switched, Released bool
}

// MigrationStage is how far one volume has come. The values are in order.
type MigrationStage uint8

// The stages.
const (
	// StageStarting has yet to hear from the far site.
	StageStarting MigrationStage = iota
	StageCopying
	StageConverging
	// StageSettled means that more rounds would leave no less to send. A dry run ends here.
	StageSettled
	// StageClose means that what is left fits the pause at this moment.
	StageClose
	// StageBorrowing means that the far volume takes I/O, and lacks blocks.
	StageBorrowing
	// StageWhole means that it has synced them all.
	StageWhole
	StageVerified
)

// The orders about a migration. Each is safe to repeat.
const (
	// Prepare has the source get as close to the switch as it can. It lapses unless it is repeated.
	Prepare = "prepare"
	// Fence holds the volume's I/O, unless the attempt is void.
	Fence = "fence"
	// Thaw voids every attempt before this one, and ends its fence.
	Thaw = "thaw"
	// Disown voids every attempt, unless the volume is fenced.
	Disown = "disown"
	// Grant says that the switch is committed.
	Grant = "grant"
)

// MigrationOrder asks a primary about its migration, after giving it an order if there is one.
type MigrationOrder struct {
	Volume    string `json:"volume"`
	Migration string `json:"migration"`
	Order     string `json:"order,omitempty"`
	Attempt   uint64 `json:"attempt,omitempty"`
	// BytesPerSecond, unless it is zero, is the volume's share of the bandwidth limit from now on.
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
	// Await delays the answer, by half a second at most, until the volume has reached that stage.
	Await MigrationStage `json:"await,omitempty"`
}

// MigrationState is what a source's primary knows of its migration.
type MigrationState struct {
	Stage  MigrationStage `json:"stage"`
	Fenced bool           `json:"fenced"`
	// Counted means that the far site has told this primary the four counts of bytes that follow.
	Counted      bool  `json:"counted"`
	Zero         int64 `json:"zero"`
	Deduplicated int64 `json:"deduplicated"`
	Sent         int64 `json:"sent"`
	Changed      int64 `json:"changed"`
	// Left is the data that the far site lacks.
	Left int64 `json:"left"`
	// Wire is what has crossed the link since this primary began to serve, in Epoch.
	Wire  int64  `json:"wire"`
	Epoch uint64 `json:"epoch"`
	// Pause is how long this primary held I/O before it began to forward it.
	Pause time.Duration `json:"pause,omitempty"`
	// Reason and Problem say what the migration waits for.
	Reason  string `json:"reason,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// The streams of a migration.
const (
	// StreamCopy carries the rounds, the grant, and then the guest's I/O.
	StreamCopy = "copy"
	// StreamSettle carries post-copy and the digest, which the guest's I/O must not queue behind.
	StreamSettle = "settle"
	// StreamCount carries a dry run.
	StreamCount = "count"
)

// MigrationOffer asks another site for a stream to the far volume of a migration. It never makes one.
type MigrationOffer struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	Migration string `json:"migration"`
	Stream    string `json:"stream"`
}

// MigrationStream passes an offer on to an agent. A dry run has no Volume.
type MigrationStream struct {
	// Site names the RemoteSite that calls.
	Site      string `json:"site"`
	Namespace string `json:"namespace"`
	Volume    string `json:"volume,omitempty"`
	Stream    string `json:"stream"`
}

const (
	// Migrate asks a source's primary.
	Migrate call.Method[MigrationOrder, MigrationState] = "/v1/migration"
	// Arrival asks the primary of a far volume for its stage, from StageCopying to StageVerified.
	Arrival call.Method[Volume, MigrationStage] = "/v1/migration/arrival"
	// Opened asks any node whether a client there has a volume open, busy or not.
	Opened call.Method[Volume, bool] = "/v1/opened"
	// Emigrate is answered by another site's gateway, which passes the stream on with Immigrate.
	Emigrate  call.Stream[MigrationOffer]  = "/v1/migration/offer"
	Immigrate call.Stream[MigrationStream] = "/v1/migration/receive"
)
