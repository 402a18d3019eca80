package migration

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// deduplication moves a volume of which the far site has each part in another place.
// The parts' lengths are powers of two, so the counts say which were used.
func deduplication(t *testing.T, s *rig.Sites) {
	west := s.West
	inVolume, inOld, inNew, shared, secret, fresh := noise(4*block), noise(8*block), noise(16*block), noise(32*block), noise(64*block), noise(128*block)
	// The rival may migrate too, so its volumes are indexed.
	allow(west, `{"namespaces":["default","rival"],"sharedVolumes":["rival/golden"]}`)
	west.Must(west.Client().Create(west.Ctx, &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "rival"}}))
	indexed := []func(){
		stock(west, "default", "stocked", inVolume), stock(west, "rival", "golden", shared), stock(west, "rival", "secret", secret),
	}

	saved := newDisk(t, west, "saved", mib, inOld)
	old := checkpoint(west, "old", "saved")
	saved.write(west, 0, make([]byte, len(inOld)))
	saved.write(west, mib/2, inNew)
	newer := checkpoint(west, "newer", "saved")
	west.Must(west.Client().Delete(west.Ctx, west.Get("saved")))
	awaitGone(west, &sandbox.Volume{ObjectMeta: named("saved")})
	awaitIndexFiles(west, string(old.UID), 1)
	awaitIndexFiles(west, string(newer.UID), 1)
	for _, wait := range indexed {
		wait()
	}

	mixed := newDisk(t, s.East, "mixed", 2*mib, slices.Concat(fresh, secret, shared, inNew, inOld, inVolume))
	for _, name := range []string{"mixed-dry", "mixed"} {
		migrate(s.East, name, v1alpha1.WANMigrationSpec{Volumes: []string{"mixed"}, DryRun: name != "mixed", MaxPause: new(patient)})
		if n := await(s.East, name, completed).Status.Bytes; n.Sent != int64(len(fresh)+len(secret)) || n.Deduplicated != (4+8+16+32)*block {
			t.Errorf("%s sent %d blocks and found %d; want 192 and 60", name, n.Sent/block, n.Deduplicated/block)
		}
	}
	mixed.verifyAll(west)

	west.Must(west.Client().Delete(west.Ctx, old))
	awaitIndexFiles(west, string(old.UID), 0)
	allow(west, `{"namespaces":["default"],"sharedVolumes":null}`)
	rival := &sandbox.Volume{}
	west.Eventually(func() error {
		if err := west.Client().Get(west.Ctx, client.ObjectKey{Namespace: "rival", Name: "secret"}, rival); err != nil || rival.Status.Index == nil {
			return err
		}
		return errors.New("a volume that no migration may use is still indexed")
	})
	awaitIndexFiles(west, rival.Status.VolumeID, 0)
}

func allow(c *rig.Cluster, spec string) {
	site := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: "east"}}
	c.Must(c.Client().Patch(c.Ctx, site, client.RawPatch(types.MergePatchType, []byte(`{"spec":`+spec+`}`))))
}

// stock makes a volume with the data, and returns a function that waits until that is indexed.
func stock(c *rig.Cluster, namespace, name string, data []byte) (wait func()) {
	v := sandbox.NewVolume(name, mib, 1)
	v.Namespace = namespace
	c.Must(c.Client().Create(c.Ctx, v))
	c.Eventually(func() error {
		device, err := c.DialExport(c.Ctx, anyNode(c), namespace+"/"+name)
		if err != nil {
			return err
		}
		_, err = device.WriteAt(data, 0)
		return errors.Join(err, device.Close())
	})
	written := time.Now()
	return func() {
		c.Eventually(func() error {
			if err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(v), v); err != nil || sandbox.IndexedSince(written)(v) {
				return err
			}
			return fmt.Errorf("%s/%s is indexed as %+v", namespace, name, v.Status.Index)
		})
	}
}

func checkpoint(c *rig.Cluster, name, volume string) *sandbox.Checkpoint {
	c.Must(c.Client().Create(c.Ctx, sandbox.NewCheckpoint(name, volume)))
	taken, err := c.AwaitCheckpoint(c.Ctx, name, v1alpha1.ConditionReady)
	c.Must(err)
	return taken
}

// awaitIndexFiles counts the first zones, on all nodes, of the images whose keys begin so.
func awaitIndexFiles(c *rig.Cluster, key string, want int) {
	c.Eventually(func() error {
		files, err := filepath.Glob(filepath.Join(c.DataDir("node-*"), "index", key+"*", "0"))
		if err == nil && len(files) != want {
			err = fmt.Errorf("the index of %s has the files %v; want %d", key, files, want)
		}
		return err
	})
}
