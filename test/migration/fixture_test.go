// Package migration moves volumes between real clusters.
package migration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	mib   = 1 << 20
	block = 4096
)

var (
	// crawl is a bandwidth limit under which a few MiB outlast any test.
	crawl = quantity("64Ki")
	// patient is a pause that a busy machine can keep to.
	patient = metav1.Duration{Duration: 2 * time.Second}
)

func quantity(text string) *resource.Quantity { return new(resource.MustParse(text)) }

type migration = v1alpha1.WANMigration

func migrate(c *rig.Cluster, name string, spec v1alpha1.WANMigrationSpec) {
	if spec.Site = "west"; spec.Volumes == nil {
		spec.Volumes = []string{name}
	}
	c.Must(c.Client().Create(c.Ctx, &migration{ObjectMeta: named(name), Spec: spec}))
}

func named(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name}
}

func amend(c *rig.Cluster, name, spec string) {
	c.Must(c.Client().Patch(c.Ctx, &migration{ObjectMeta: named(name)}, client.RawPatch(types.MergePatchType, []byte(`{"spec":`+spec+`}`))))
}

func await(c *rig.Cluster, name string, want func(*migration) bool) (m *migration) {
	c.Eventually(func() error {
		m = &migration{ObjectMeta: named(name)}
		if err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(m), m); err != nil || want(m) {
			return err
		}
		return fmt.Errorf("migration %s has the status %+v", name, m.Status)
	})
	return m
}

func in(phase v1alpha1.MigrationPhase) func(*migration) bool {
	return func(m *migration) bool { return m.Status.Phase == phase }
}

func because(reason string) func(*migration) bool {
	return func(m *migration) bool {
		return sandbox.Holds(m.Status.Conditions, v1alpha1.ConditionCompleted, reason)
	}
}

var completed = in(v1alpha1.MigrationCompleted)

func awaitGone(c *rig.Cluster, object client.Object) {
	c.Eventually(func() error {
		if err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(object), object); !apierrors.IsNotFound(err) {
			return errors.Join(fmt.Errorf("%T %s is still there", object, object.GetName()), err)
		}
		return nil
	})
}

func noise(bytes int) []byte {
	data := make([]byte, bytes)
	for i := range data {
		data[i] = byte(rand.Uint32())
	}
	return data
}

// disk is a volume, and what it must hold wherever it is.
type disk struct {
	t    *testing.T
	name string
	// mu is held from a write's first try until it has succeeded.
	mu     sync.Mutex
	image  []byte
	writes atomic.Int64
}

// newDisk makes a volume that begins with the data.
func newDisk(t *testing.T, c *rig.Cluster, name string, size int, data []byte) *disk {
	d := &disk{t: t, name: name, image: make([]byte, size)}
	c.Create(sandbox.NewVolume(name, int64(size), 2))
	d.write(c, 0, data)
	return d
}

func anyNode(c *rig.Cluster) string {
	for _, node := range c.Nodes() {
		if c.Running(node) {
			return node
		}
	}
	panic("no node runs")
}

func (d *disk) write(c *rig.Cluster, offset int, data []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	device := c.Open(anyNode(c), d.name)
	defer device.Close()
	if len(data) > 0 {
		_, err := device.WriteAt(data, int64(offset))
		c.Must(err)
	}
	c.Must(device.Flush())
	copy(d.image[offset:], data)
}

// verify compares the first bytes of the volume at a site with the image.
func (d *disk) verify(c *rig.Cluster, length int) {
	d.t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	device, got := c.Open(anyNode(c), d.name), make([]byte, length)
	defer device.Close()
	_, err := device.ReadAt(got, 0)
	c.Must(err)
	for at := 0; at < length; at += 512 {
		if !bytes.Equal(got[at:at+512], d.image[at:at+512]) {
			d.t.Fatalf("%s differs at byte %d, in %s", d.name, at, c.Kubeconfig())
		}
	}
}

func (d *disk) verifyAll(c *rig.Cluster) {
	d.t.Helper()
	d.verify(c, len(d.image))
}

// refusesWrites requires that a site does not take a write.
func (d *disk) refusesWrites(c *rig.Cluster) {
	d.t.Helper()
	device := c.Open(anyNode(c), d.name)
	defer device.Close()
	if _, err := device.WriteAt(noise(block), 0); err == nil {
		d.t.Fatalf("%s took a write in %s", d.name, c.Kubeconfig())
	}
}

// guest writes through one node until stop is called, and any I/O error fails the test. Every
// other write goes to a place of its own within span, so none hides the loss of another. The rest
// go to one place, which shows a write that lands late or twice. None is aligned to blocks.
func (d *disk) guest(c *rig.Cluster, node string, span int, every time.Duration) (stop func()) {
	device := c.Open(node, d.name)
	ctx, cancel := context.WithCancel(c.Ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer device.Close()
		for ; ctx.Err() == nil; time.Sleep(every) {
			n, data, offset := int(d.writes.Load()), noise(block), 512
			if n%2 == 0 {
				offset += block + n/2*block%(span-3*block)
			}
			d.mu.Lock()
			_, err := device.WriteAt(data, int64(offset))
			copy(d.image[offset:], data)
			d.mu.Unlock()
			if d.writes.Add(1); err != nil {
				d.t.Errorf("the guest of %s: %v", d.name, err)
				return
			}
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	d.t.Cleanup(stop)
	return stop
}

// progress waits for more of the guest's writes.
func (d *disk) progress(c *rig.Cluster) {
	goal := d.writes.Load() + 6
	c.Eventually(func() error {
		if d.writes.Load() < goal {
			return fmt.Errorf("the guest of %s is stuck", d.name)
		}
		return nil
	})
}
