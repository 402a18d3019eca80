package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	poolBytes = 128 * mib
	// spareBytes is what a test gives back at a time.
	spareBytes  = 32 * mib
	chunkBlocks = mib / workload.BlockSize
	// fillPatience allows for filling a pool twice under the race detector.
	fillPatience = 10 * time.Minute
)

// glutton writes new blocks to a volume that is larger than its pool.
type glutton struct {
	t     *testing.T
	c     *rig.Cluster
	disk  *nbdclient.Client
	model *workload.Model
	next  int
}

func newGlutton(t *testing.T, c *rig.Cluster) *glutton {
	t.Helper()
	volume := c.Create(sandbox.NewVolume("glutton", 4*poolBytes, 2))
	return &glutton{t: t, c: c, disk: c.Open(sandbox.Backups(volume)[0], "glutton"), model: workload.NewModel(0)}
}

// write adds a chunk. The only error that it returns is ENOSPC.
func (g *glutton) write() error {
	g.t.Helper()
	g.model.Grow(int64(g.next+chunkBlocks) * workload.BlockSize)
	err := g.model.Write(g.disk, g.next, chunkBlocks)
	if !errors.Is(err, syscall.ENOSPC) {
		g.c.Must(err)
		g.next += chunkBlocks
	}
	return err
}

func (g *glutton) writeUntilFull() {
	g.t.Helper()
	for limit := g.next + poolBytes/workload.BlockSize; g.write() == nil; {
		if g.next > limit {
			g.t.Fatalf("wrote more than the pool's %d MiB without ENOSPC", poolBytes/mib)
		}
	}
}

// requireRoom waits for the first write to succeed, then wants more to follow.
func (g *glutton) requireRoom() {
	g.t.Helper()
	for range 8 {
		g.c.Eventually(g.write)
	}
	g.c.Must(g.disk.Flush())
}

func (g *glutton) discard(bytes int64) {
	g.t.Helper()
	g.c.Must(g.disk.Trim(0, bytes))
	g.c.Must(g.disk.Flush())
	g.model.Zeroed(0, int(bytes/workload.BlockSize))
}

func (g *glutton) verify() {
	g.t.Helper()
	g.c.Must(g.model.Verify(g.disk))
}

func TestFullPoolRefusesWritesUntilThereIsRoom(t *testing.T) {
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Nodes: 2, Capacity: fmt.Sprint(poolBytes)}, Patience: fillPatience})
	ballast, ballastModel := c.Filled("ballast", spareBytes, 2)
	g := newGlutton(t, c)

	g.writeUntilFull()
	c.Await("glutton", condition(v1alpha1.ConditionDiskFull, metav1.ConditionTrue))
	for _, node := range c.Nodes() {
		used, err := sandbox.DiskUse(c.DataDir(node))
		c.Must(err)
		if used > poolBytes {
			t.Errorf("%s uses %d bytes of a pool of %d", node, used, poolBytes)
		}
	}
	g.verify()
	c.Verify(ballast.Status.Primary, "ballast", ballastModel)
	g.discard(spareBytes)
	g.requireRoom()

	g.writeUntilFull()
	c.Must(c.Client().Delete(c.Ctx, ballast))
	c.Eventually(func() error { return c.Freed(ballast, c.Nodes()...) })
	g.requireRoom()
	g.verify()
	c.Await("glutton", func(v *sandbox.Volume) bool {
		return sandbox.Healthy(v) && !condition(v1alpha1.ConditionDiskFull, metav1.ConditionTrue)(v)
	})
}

// Here the agents believe that they have far more room than the file system
// has, and another program takes its last byte.
func TestFullFileSystemRefusesWritesUntilThereIsRoom(t *testing.T) {
	testenv.Root(t)
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Nodes: 2}, Patience: fillPatience, Prepare: func(s *sandbox.Sandbox) {
		mountTmpfs(t, s.DataDir(sandbox.NodeName(1)))
		mountTmpfs(t, s.DataDir(sandbox.NodeName(2)))
	}})
	ballast, _ := c.Filled("ballast", small, 2)
	g := newGlutton(t, c)
	for range spareBytes / mib {
		c.Must(g.write())
	}

	var hoards []string
	for _, node := range c.Nodes() {
		hoard := filepath.Join(c.DataDir(node), "hoard")
		if err := os.WriteFile(hoard, make([]byte, poolBytes), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("fill the file system of %s: got %v, want ENOSPC", node, err)
		}
		hoards = append(hoards, hoard)
	}
	g.writeUntilFull()
	g.verify()
	g.discard(mib)
	c.Must(c.Client().Delete(c.Ctx, ballast))
	c.Eventually(func() error { return c.Freed(ballast, c.Nodes()...) })
	g.verify()

	for _, hoard := range hoards {
		c.Must(os.Remove(hoard))
	}
	g.requireRoom()
	// Now the volume itself fills the file system, and a discard makes the room.
	g.writeUntilFull()
	g.discard(spareBytes)
	g.requireRoom()
	g.verify()
	c.VerifyCopy(sandbox.Backups(c.Await("glutton", sandbox.Healthy))[0], "glutton", g.model)
}

func mountTmpfs(t *testing.T, dir string) {
	t.Helper()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=700", poolBytes)); err != nil {
		testenv.Missing(t, "needs to mount a tmpfs: "+err.Error())
	}
	t.Cleanup(func() {
		if err := syscall.Unmount(dir, syscall.MNT_DETACH); err != nil {
			t.Error(err)
		}
	})
}
