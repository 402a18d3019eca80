package farcopy

import (
	"context"
	"errors"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// A bad block is read this often, while its repair goes on, before it is given up.
const (
	repairTries = 5
	repairPause = 200 * time.Millisecond
)

// Mend has the primary repair the block that an error is about, for the next try, and
// returns the refusal to give meanwhile. It returns any other error as it is.
func Mend(ctx context.Context, reign *engine.Reign, err error) error {
	bad, ok := errors.AsType[*blocklog.CorruptError](err)
	if !ok {
		return err
	}
	startRepair(ctx, reign, bad)
	return call.Refuse(agentapi.BadBlock, "%v; it is repaired if another copy has it, and otherwise must be overwritten", err)
}

// ReadMending calls read until it finds no bad block, or repairs have had their
// chance. It reports whether bad blocks are left.
func ReadMending(ctx context.Context, reign *engine.Reign, read func() ([]blocklog.CorruptError, error)) (damaged bool, err error) {
	for tries := 1; ; tries++ {
		bad, err := read()
		if err != nil || len(bad) == 0 || tries == repairTries {
			return len(bad) > 0, err
		}
		for i := range bad {
			startRepair(ctx, reign, &bad[i])
		}
		if !ctxtime.Sleep(ctx, repairPause) {
			return true, context.Cause(ctx)
		}
	}
}

// startRepair runs an errand that fails on the block, which is what starts one.
func startRepair(ctx context.Context, reign *engine.Reign, bad *blocklog.CorruptError) {
	_, _ = reign.Run(ctx, rep.Errand{}, func(*replica.Store) (rep.Change, error) { return rep.Change{}, bad })
}
