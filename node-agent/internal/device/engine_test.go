package device

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/link/linktest"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const nodeName = "node"

func onEngine() bool { return os.Getenv(engineVariable) != "" }

// folderCluster stands in for the API server of a one-node cluster. A volume's file
// is its spec, and a second file has its membership, which outlives the agent.
type folderCluster struct {
	dir string
	log *slog.Logger
	mu  sync.Mutex
}

func (c *folderCluster) status(id engine.VolumeID) string {
	return filepath.Join(c.dir, string(id)+".status")
}

func (c *folderCluster) membership(id engine.VolumeID) (m replication.Membership, err error) {
	content, err := os.ReadFile(c.status(id))
	if errors.Is(err, fs.ErrNotExist) {
		// Grant 1 stands, and the others up to the revision are revoked.
		return replication.Membership{Revision: revokedGrant, Grants: []replication.Grant{1}}, nil
	} else if err == nil {
		err = json.Unmarshal(content, &m)
	}
	return m, err
}

func (c *folderCluster) Swap(_ context.Context, id engine.VolumeID, next replication.Membership) (replication.Membership, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stored, err := c.membership(id)
	if err != nil || stored.Revision+1 != next.Revision {
		return stored, err
	}
	next.Grants = stored.Grants
	content, err := json.Marshal(next)
	draft := c.status(id) + draftSuffix
	return next, errors.Join(err, os.WriteFile(draft, content, 0o600), os.Rename(draft, c.status(id)))
}

func (c *folderCluster) Report(id engine.VolumeID, r engine.Report) {
	if r.Fault != "" {
		c.log.Error("a copy has failed", "volume", id, "fault", r.Fault)
	}
}

// watch tells the engine of each new volume and size.
func (c *folderCluster) watch(ctx context.Context, e *engine.Engine) {
	for sizes := map[engine.VolumeID]int64{}; ctx.Err() == nil; ctxtime.Sleep(ctx, 50*time.Millisecond) {
		entries, _ := os.ReadDir(c.dir)
		for _, entry := range entries {
			id := engine.VolumeID(entry.Name())
			info, err := entry.Info()
			if err != nil || (Key{Volume: entry.Name()}).check() != nil || info.Size() <= sizes[id] {
				continue
			}
			if m, err := c.membership(id); err == nil {
				sizes[id] = info.Size()
				e.Assign(engine.Assignment{ID: id, Export: entry.Name(), Config: replication.Config{
					Size: info.Size(), Copies: 1, MinCopies: 1, Placements: []replication.Placement{{Node: nodeName}}, Membership: m,
				}})
			}
		}
	}
}

func (s *fileSource) startEngine(log *slog.Logger) (stop func(), err error) {
	cluster := &folderCluster{dir: s.dir, log: log}
	s.engine, err = engine.New(engine.Options{
		Node: nodeName, DataDir: filepath.Join(s.dir, "data"), Capacity: 160 << 20,
		Credentials: linktest.NewAuthority().Credentials(nodeName), Cluster: cluster, Log: log,
	})
	if err != nil {
		return nil, err
	}
	// No peer ever calls, and the name is of this process's own network namespace.
	peers, err := net.Listen("unix", "@peers")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { cluster.watch(ctx, s.engine) })
	running.Go(func() {
		if err := s.engine.Run(ctx, peers); err != nil {
			panic(err)
		}
	})
	return func() { cancel(); running.Wait() }, nil
}

// export copies the start of a volume from the engine to its file.
func (s *fileSource) export(ctx context.Context, id string) error {
	const chunk = 1 << 20
	volume, err := s.engine.OpenGrant(ctx, id, uint64(replication.Unrestricted))
	if err != nil {
		return err
	}
	defer volume.Close()
	file, err := os.OpenFile(filepath.Join(s.dir, id), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	for offset := int64(0); offset < volumeBytes && err == nil; offset += chunk {
		r := &blockio.Request{Op: blockio.Read, Offset: offset, Length: chunk}
		if err = blockio.Do(ctx, volume, r); err == nil {
			_, err = file.WriteAt(r.Data.B, offset)
			r.Data.Release()
		}
	}
	return err
}
