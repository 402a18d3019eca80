// Package scrub reads a node's copies from their disks, mends them from other
// copies, and compares them. It works beside replication: it takes no pin, sends no
// change, and asks other agents through calls. docs/scrub.md describes it.
package scrub

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	blockSize = blocklog.BlockSize
	// turn is about how long one copy, or one call, is worked on at a time.
	turn = 2 * time.Second
	// burstBytes is what the rate limit lets through at once.
	burstBytes = 1 << 20
)

// Report is what the scrub knows of a copy.
type Report struct {
	Replica rep.ReplicaID
	// Finished is the end of the last pass, or zero.
	Finished time.Time
	// Damage says what cannot be mended, or is empty.
	Damage string
}

// Options describe a Service.
type Options struct {
	Node string
	// Interval is from the start of one pass over a copy to the next. With zero none starts.
	Interval time.Duration
	// BytesPerSecond limits the node's reads. Zero means no limit.
	BytesPerSecond int64
	Peers          *call.Client
	// Report is called again and again, whether anything has changed or not.
	Report func(context.Context, engine.VolumeID, Report) error
	Log    *slog.Logger
}

// Service scrubs the copies on this node. It is safe for concurrent use.
type Service struct {
	Options
	// engine is set by Run and by Handle, which may be called side by side.
	engine  atomic.Pointer[engine.Engine]
	limiter *rate.Limiter
	wake    chan struct{}

	readBytes, bad, mended atomic.Int64

	mu      sync.Mutex
	ledgers map[engine.VolumeID]*ledger
}

// New returns a Service that does nothing yet.
func New(o Options) *Service {
	s := &Service{Options: o, limiter: rate.NewLimiter(rate.Inf, burstBytes), wake: make(chan struct{}, 1), ledgers: map[engine.VolumeID]*ledger{}}
	if o.BytesPerSecond > 0 {
		s.limiter.SetLimit(rate.Limit(o.BytesPerSecond))
	}
	return s
}

// subject is a copy that was in service a moment ago. Its log fails once it is not.
type subject struct {
	*Service
	volume engine.VolumeID
	store  *replica.Store
	id     rep.ReplicaID
	config rep.Config
	// level says that the log's head was the volume at mark.
	level bool
	mark  rep.Mark

	lineage replica.Lineage
}

func (s *Service) find(volume engine.VolumeID) (*subject, error) {
	c := &subject{Service: s, volume: volume}
	err := s.engine.Load().Visit(volume, func(h *host.Host) error {
		if c.store, c.config = h.Store(), h.Config(); c.store == nil {
			return rep.ErrNotServing
		}
		c.id, c.mark, c.level = c.store.State().ID, c.store.State().Mark(), !c.store.CatchingUp()
		c.lineage = c.store.Lineage()
		return nil
	})
	if err != nil {
		return nil, call.Refuse(agentapi.NotServing, "node %s has no copy of the volume in service", s.Node)
	}
	return c, nil
}

// findStretch returns the copy that a call names, and the block to start at.
func (s *Service) findStretch(in agentapi.Stretch) (*subject, blocklog.Block, error) {
	if err := checkOffset(in.Offset); err != nil {
		return nil, 0, err
	}
	c, err := s.find(engine.VolumeID(in.Volume))
	if err == nil && uint64(c.id) != in.Replica {
		err = call.Refuse(agentapi.NotServing, "node %s has another copy of the volume by now", s.Node)
	}
	return c, blocklog.Block(in.Offset / blockSize), err
}

func checkOffset(offset int64) error {
	if offset < 0 || offset >= agentapi.LogBytes || offset%blockSize != 0 {
		return fmt.Errorf("offset %d is not that of a block", offset)
	}
	return nil
}

// Handle makes mux answer the calls.
func (s *Service) Handle(mux *http.ServeMux, e *engine.Engine) {
	s.engine.Store(e)
	agentapi.Scrub.Handle(mux, s.scrub)
	agentapi.LendBlock.Handle(mux, s.lend)
	agentapi.ListSums.Handle(mux, s.list)
	agentapi.Compare.Handle(mux, s.compare)
}

func (s *Service) scrub(ctx context.Context, in agentapi.Stretch) (agentapi.Scrubbed, error) {
	c, from, err := s.findStretch(in)
	if err != nil {
		return agentapi.Scrubbed{}, err
	}
	found, err := c.scrubTurn(ctx, from, blocklog.Blocks)
	if err == nil && (len(found.Damaged)+len(found.Unmapped) > 0 || found.Next == agentapi.LogBytes) {
		select {
		case s.wake <- struct{}{}: // so that the copy's report follows
		default:
		}
	}
	return found, err
}

// appendRange adds blocks to a list, as part of its last range if they follow that.
func appendRange(ranges []agentapi.Range, first, count blocklog.Block) []agentapi.Range {
	r := agentapi.Range{Offset: int64(first) * blockSize, Length: int64(count) * blockSize}
	if last := len(ranges) - 1; last >= 0 && ranges[last].Offset+ranges[last].Length == r.Offset {
		ranges[last].Length += r.Length
		return ranges
	}
	return append(ranges, r)
}
