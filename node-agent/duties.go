package nodeagent

import (
	"context"
	"net/http"
	"path/filepath"
	"sync"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/node-agent/internal/blockindex"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/checkpoint"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/kube"
	"github.com/godwit-storage/godwit/node-agent/internal/migration"
	"github.com/godwit-storage/godwit/node-agent/internal/mirror"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
	"github.com/godwit-storage/godwit/node-agent/internal/restore"
	"github.com/godwit-storage/godwit/node-agent/internal/scrub"
)

// duties is what the agent does with its volumes beside serving them.
type duties struct {
	images     *pinned.Opener
	restores   *restore.Service
	mirrors    *mirror.Service
	migrations *migration.Service
	index      *blockindex.Service
	scrubs     *scrub.Service
	uploadRate *rate.Limiter
}

func newDuties(o Options, peers *call.Client, cluster *kube.Cluster) *duties {
	d := &duties{images: &pinned.Opener{Peers: peers, Config: cluster.Repository}, uploadRate: rate.NewLimiter(rate.Inf, repository.ChunkSize)}
	d.restores = &restore.Service{Images: d.images, Log: o.Log}
	d.index = blockindex.New(blockindex.Options{
		Node: o.Node, Dir: filepath.Join(o.DataDir, "index"), Peers: peers,
		Repository: d.images.Repository, Stored: d.images.Stored, Indexed: cluster.Indexed, Log: o.Log,
	})
	d.mirrors = &mirror.Service{Images: d.images, Site: cluster.Site, Log: o.Log}
	d.migrations = &migration.Service{Images: d.images, Site: cluster.Site, Library: d.index.Library, Log: o.Log}
	d.scrubs = scrub.New(scrub.Options{
		Node: o.Node, Interval: o.ScrubInterval, BytesPerSecond: o.ScrubBytesPerSecond, Peers: peers, Report: cluster.Scrubbed, Log: o.Log,
	})
	if o.UploadBytesPerSecond > 0 {
		d.uploadRate.SetLimit(rate.Limit(o.UploadBytesPerSecond))
	}
	return d
}

// run does the work that belongs to no reign, until ctx ends.
func (d *duties) run(ctx context.Context, e *engine.Engine, cluster *kube.Cluster) {
	var loops sync.WaitGroup
	loops.Go(func() { d.index.Run(ctx, e.Pool(), cluster.Catalogs()) })
	loops.Go(func() { d.scrubs.Run(ctx, e) })
	loops.Wait()
}

// Lead implements engine.Duties.
func (d *duties) Lead(r *engine.Reign) {
	go d.restores.Lead(r)
	go d.index.Lead(r)
	go d.migrations.Lead(r)
	d.mirrors.Lead(r)
}

// Fetch implements engine.Duties.
func (d *duties) Fetch(r *engine.Reign, traits replication.Traits, first blocklog.Block, data []byte) error {
	if len(traits.Source) == 0 {
		return d.migrations.Borrow(r, first, data)
	}
	return d.restores.Fetch(r, traits, first, data)
}

func (d *duties) handle(mux *http.ServeMux, e *engine.Engine) {
	(&checkpoint.Service{Engine: e, Images: d.images, BusyRate: d.uploadRate}).Handle(mux)
	d.mirrors.Handle(mux, e)
	d.migrations.Handle(mux, e)
	d.index.Handle(mux)
	d.scrubs.Handle(mux, e)
	agentapi.Opened.Handle(mux, func(ctx context.Context, v agentapi.Volume) (bool, error) {
		return e.Opened(ctx, engine.VolumeID(v.ID))
	})
	agentapi.Describe.Handle(mux, func(ctx context.Context, v agentapi.Volume) (agentapi.Description, error) {
		description, err := d.describe(ctx, e, engine.VolumeID(v.ID))
		if err != nil {
			err = call.Refuse(agentapi.NotServing, "%v", err)
		}
		return description, err
	})
}

func (d *duties) describe(ctx context.Context, e *engine.Engine, id engine.VolumeID) (out agentapi.Description, err error) {
	reign, err := e.Reign(id)
	if err != nil {
		return out, err
	}
	assignment, _ := reign.Assignment()
	err = reign.Inspect(func(h *host.Host) {
		traits := h.Store().State().Traits
		out.ReadOnly = h.Store().State().Access(assignment.Config) != replication.Writable
		out.Clients, out.Generation, out.Filled = h.Clients(), traits.Generation, len(traits.Source) == 0
	})
	if err != nil {
		return out, err
	}
	out.FilledBytes, out.Problem = d.restores.Progress(reign)
	// An answer that may let go of a source must survive any failover. Any other shows only that writes go on.
	_, err = reign.Run(ctx, replication.Errand{Durable: out.Filled && out.Generation > 0}, nil)
	return out, err
}
