package test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// A volume's reader is held back all the while that the other limits are tried.
func TestLimits(t *testing.T) {
	c := rig.Shared(t)
	slow := sandbox.NewVolume("slow", 32*mib, 2)
	slow.Spec.IOLimits = v1alpha1.IOLimits{IOPS: 500, Bandwidth: new(resource.MustParse("1Mi"))}
	slow = c.Create(slow)
	disk, read := c.Open(slow.Status.Primary, "slow"), make(chan error, 1)
	go func() {
		var err error
		// At the limit this would take a quarter of an hour.
		for all, i := make([]byte, 32*mib), 0; i < 30 && err == nil; i++ {
			_, err = disk.ReadAt(all, 0)
		}
		read <- err
	}()

	checkpointsPassTheLimit(t, c, slow)
	connectionsRunOut(t, c, c.Outsiders(slow)[0], "slow")
	largestVolumeFillsAPool(t, c, c.Outsiders(slow)[0])

	if len(read) > 0 {
		t.Fatalf("the reader was not held back, and ended with %v", <-read)
	}
	c.Patch("slow", `{"spec":{"ioLimits":null}}`)
	c.Must(<-read)
}

func checkpointsPassTheLimit(t *testing.T, c *rig.Cluster, volume *sandbox.Volume) {
	const pins = 16
	take := func(name string, pinOnly bool, condition string, reason ...string) {
		checkpoint := sandbox.NewCheckpoint(name, volume.Name)
		checkpoint.Spec.PinOnly = pinOnly
		c.Must(c.Client().Create(c.Ctx, checkpoint))
		_, err := c.AwaitCheckpoint(c.Ctx, name, condition, reason...)
		c.Must(err)
	}
	take("stored", false, v1alpha1.ConditionReady)
	restore := &v1alpha1.VolumeRestore{
		ObjectMeta: metav1.ObjectMeta{Namespace: volume.Namespace, Name: "limited"},
		Spec:       v1alpha1.VolumeRestoreSpec{Checkpoint: "stored", Prefix: "restored-"},
	}
	c.Must(c.Client().Create(c.Ctx, restore))
	c.Eventually(func() error { _, err := c.Volume(c.Ctx, "restored-"+volume.Name); return err })
	restored := c.Await("restored-"+volume.Name, condition(v1alpha1.ConditionFilled, metav1.ConditionTrue))
	if got := restored.Spec.IOLimits; got.IOPS != 500 || got.Bandwidth.String() != "1Mi" {
		t.Errorf("the restored volume has the limits %+v", got)
	}
	c.Must(c.Client().Delete(c.Ctx, restore))

	for i := range pins {
		take(fmt.Sprint("pin-", i), true, v1alpha1.ConditionTaken)
	}
	take("one-more", true, v1alpha1.ConditionTaken, "TooManyPins")
	c.Must(c.Client().DeleteAllOf(c.Ctx, &sandbox.Checkpoint{}, client.InNamespace(volume.Namespace)))
}

func connectionsRunOut(t *testing.T, c *rig.Cluster, node, name string) {
	const connections = 1024
	for range connections {
		defer c.Open(node, name).Close()
	}
	if _, err := c.Dial(c.Ctx, node, name); err == nil || !strings.Contains(err.Error(), "at most 1024") {
		t.Errorf("a connection past the limit got %v", err)
	}
}

func largestVolumeFillsAPool(t *testing.T, c *rig.Cluster, through string) {
	name := strings.Repeat("n", 253)
	volume := c.Create(sandbox.NewVolume(name, limits.MaxVolumeBytes, 3))
	node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: volume.Status.Primary}}
	// An empty pool of a sandbox is an eighth full, with its reserve.
	c.Must(c.Client().Patch(c.Ctx, node, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"overcommitPercent":200,"spaceWarningPercent":15}}`))))
	c.Eventually(func() error {
		c.Must(c.Client().Get(c.Ctx, client.ObjectKeyFromObject(node), node))
		if s := node.Status; s.OvercommitPercent != 200 || s.Promised.Value() < limits.MaxVolumeBytes || !meta.IsStatusConditionFalse(s.Conditions, v1alpha1.ConditionSpaceLow) {
			return fmt.Errorf("the node's status is %+v", s)
		}
		return nil
	})
	c.Must(c.Client().Create(c.Ctx, sandbox.NewVolume("refused", small, 3)))
	c.Await("refused", func(v *sandbox.Volume) bool {
		placed := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionPlaced)
		return placed != nil && strings.Contains(placed.Message, "1 limited by overcommitPercent")
	})

	disk, data := c.Open(through, name), bytes.Repeat([]byte("last"), 20*mib)
	defer disk.Close()
	_, err := disk.WriteAt(data, limits.MaxVolumeBytes-int64(len(data)))
	c.Must(err)
	last := make([]byte, 4096)
	if _, err := disk.ReadAt(last, limits.MaxVolumeBytes-4096); err != nil || !bytes.Equal(last, data[:4096]) {
		t.Fatalf("the last block came back changed: %v", err)
	}
	c.Await(name, condition(v1alpha1.ConditionSpaceLow, metav1.ConditionTrue))
	for _, object := range []client.Object{node, volume} {
		c.Eventually(func() error {
			var events corev1.EventList
			c.Must(c.Client().List(c.Ctx, &events, client.MatchingFields{"reason": "PoolFilling", "type": corev1.EventTypeWarning}))
			if !slices.ContainsFunc(events.Items, func(e corev1.Event) bool { return e.InvolvedObject.UID == object.GetUID() }) {
				return errors.New("no warning for " + object.GetName())
			}
			return nil
		})
	}
}
