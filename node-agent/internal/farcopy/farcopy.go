// Package farcopy is what a mirror and a migration share in bringing a copy at another
// site up to date: rounds over a pin, the checks of their parts, and the framed and
// compressed channel that carries them.
package farcopy

import (
	"errors"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	blockSize = blocklog.BlockSize
	// StageStart is the first block of the stage, the half of a log that no client sees.
	StageStart = rep.VolumeBlocks
	// SyncBytes is how much of a long round a failure can make the source send again.
	SyncBytes = 32 << 20
)

// ErrSuperseded refuses a change by a session that is no longer the present one.
var ErrSuperseded = call.Refuse("Superseded", "a later session or an order has ended this one")

// ExplainFull turns a far copy's lack of room into a refusal for its source, and returns any other error as it is.
func ExplainFull(err error) error {
	if errors.Is(err, blockio.ErrNoSpace) || errors.Is(err, blocklog.ErrNoSpace) {
		return call.Refuse(agentapi.FarSiteFull, "the pool of the far copy is full: add room, or free some")
	}
	return err
}

// Find returns the end that a call is about, and refuses the call unless this node leads the volume.
func Find[End any](volumes *engine.Engine, id string, end func(*engine.Reign) *End) (*End, error) {
	reign, err := volumes.Reign(engine.VolumeID(id))
	if err != nil {
		return nil, call.Refuse(agentapi.NotServing, "%v", err)
	}
	return end(reign), nil
}
