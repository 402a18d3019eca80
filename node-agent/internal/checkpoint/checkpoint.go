// Package checkpoint answers the calls by which the controller takes a checkpoint
// and has it stored, and by which a clone reads one. It keeps no state: the pin is
// in the log, and an upload's progress in the checkpoint's status.
package checkpoint

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/migration"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Service answers for the copies on this node.
type Service struct {
	Engine *engine.Engine
	Images *pinned.Opener
	// BusyRate limits, in bytes, the node's uploads of volumes that are being written.
	BusyRate *rate.Limiter
}

// Handle makes mux answer the calls.
func (s *Service) Handle(mux *http.ServeMux) {
	agentapi.Cut.Handle(mux, s.cut)
	agentapi.Release.Handle(mux, s.release)
	agentapi.AskPin.Handle(mux, s.ask)
	agentapi.Upload.Handle(mux, s.upload)
	agentapi.ReadPin.Handle(mux, s.read)
	agentapi.NextPinData.Handle(mux, s.nextData)
}

// explain gives an error the reason that tells the caller what to do next.
func explain(err error) error {
	var reason string
	switch {
	case err == nil:
		return nil
	case errors.Is(err, rep.ErrNotServing), errors.Is(err, blocklog.ErrClosed), errors.Is(err, blocklog.ErrFailed):
		reason = agentapi.NotServing
	case errors.Is(err, blocklog.ErrNotExist):
		reason = agentapi.PinMissing
	case errors.Is(err, blocklog.ErrCorrupt), pinned.Permanent(err):
		reason = agentapi.BadBlock
	case errors.Is(err, repository.ErrFull):
		reason = agentapi.RepositoryFull
	default:
		// A reason that another node gave is not this one's.
		return errors.New(err.Error())
	}
	return call.Refuse(reason, "%v", err)
}

func (s *Service) cut(ctx context.Context, in agentapi.CutRequest) (agentapi.Pinned, error) {
	reign, err := s.Engine.Reign(engine.VolumeID(in.Volume))
	if err != nil {
		return agentapi.Pinned{}, explain(err)
	}
	var size int64
	errand, err := reign.Run(ctx, rep.Errand{Hold: in.Hold}, func(store *replica.Store) (rep.Change, error) {
		assignment, _ := reign.Assignment()
		state := store.State()
		switch access := state.Access(assignment.Config); {
		case access == rep.Unfinished && !migration.Landed(state.Traits), access == rep.Moving:
			return rep.Change{}, errors.Join(replica.ErrRefused, errNoState)
		case migration.Borrowing(state.Traits):
			return rep.Change{}, errors.Join(replica.ErrRefused, errPostCopy)
		default:
			// Clients are told of growth before the log is.
			size = max(state.Size, assignment.Config.Size)
			return store.Pin(blocklog.PinID(in.ID), size)
		}
	})
	if errors.Is(err, errNoState) {
		return agentapi.Pinned{}, call.Refuse(agentapi.NoState, "%v", errNoState)
	} else if errors.Is(err, errPostCopy) {
		return agentapi.Pinned{}, errPostCopy
	} else if err != nil {
		return agentapi.Pinned{}, explain(err)
	}
	return agentapi.Pinned{At: pinned.Published(errand.At), Size: size}, nil
}

var errNoState = errors.New("it is a far copy that has not finished catching up")

var errPostCopy = call.Refuse(agentapi.PostCopy, "it has yet to fetch blocks from the site that it migrated from")

func (s *Service) release(ctx context.Context, in agentapi.Pin) (holders []string, err error) {
	reign, err := s.Engine.Reign(engine.VolumeID(in.Volume))
	if err != nil {
		return nil, explain(err)
	}
	if in.ID == 0 {
		return nil, errors.New("no pin is named")
	}
	errand, err := reign.Run(ctx, rep.Errand{Release: blocklog.PinID(in.ID), Durable: true}, nil)
	for _, node := range errand.Holders {
		holders = append(holders, string(node))
	}
	return holders, explain(err)
}

// inspect lets look see a pin that still has all that changed after since, from an offset on.
func (s *Service) inspect(ctx context.Context, pin agentapi.Pin, from int64, since rep.Seq, look func(*replica.Store, replica.Snapshot)) error {
	return s.Engine.Inspect(ctx, engine.VolumeID(pin.Volume), func(store *replica.Store) error {
		snapshot, err := store.Snapshot(blocklog.PinID(pin.ID))
		if err != nil {
			return err
		}
		if !store.Serves(snapshot.Pin, blocklog.Block(from/blocklog.BlockSize), since) {
			return fmt.Errorf("pin %d has freed blocks that were asked for, as they are stored already", pin.ID)
		}
		if look != nil {
			look(store, snapshot)
		}
		return nil
	})
}

func (s *Service) ask(ctx context.Context, in agentapi.PinQuestion) (agentapi.PinFacts, error) {
	var facts agentapi.PinFacts
	err := s.Engine.Inspect(ctx, engine.VolumeID(in.Volume), func(store *replica.Store) error {
		snapshot, err := store.Snapshot(blocklog.PinID(in.ID))
		state := store.State()
		facts.FollowsBase = state.History.Holds(snapshot.At, state.Head.Seq) && state.History.Holds(pinned.MarkOf(in.Base), snapshot.At.Seq)
		facts.PinnedBytes = store.Log().Stats().PinnedBytes
		return err
	})
	if err != nil {
		return agentapi.PinFacts{}, explain(err)
	}
	return facts, nil
}
