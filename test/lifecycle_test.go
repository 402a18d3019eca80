package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestBadSpecIsRefusedWithTheMend(t *testing.T) {
	c := rig.Shared(t)
	c.Create(sandbox.NewVolume("disk", small, 2))
	for patch, mend := range map[string]string{
		`{"spec":{"replicas":6}}`:    "must be from 1 to 5",
		`{"spec":{"replicas":0}}`:    "must be from 1 to 5",
		`{"spec":{"minReplicas":3}}`: "lower minReplicas or raise replicas",
		`{"spec":{"size":"4Mi"}}`:    "keep the present size",
		`{"spec":{"size":"20GB"}}`:   "such as 100Mi or 20Gi",
	} {
		if err := c.PatchVolume(c.Ctx, "disk", patch); !apierrors.IsInvalid(err) || !strings.Contains(err.Error(), mend) {
			t.Errorf("%s: got %v, want a refusal that says %q", patch, err, mend)
		}
	}
	err := c.Client().Create(c.Ctx, sandbox.NewVolume("tiny", 20, 2))
	if !apierrors.IsInvalid(err) || !strings.Contains(err.Error(), "write it with a unit") {
		t.Errorf("a size of 20: got %v, want a refusal that asks for a unit", err)
	}
}

func TestVolumeGrowsUnderWrites(t *testing.T) {
	c := rig.Shared(t)
	volume, model := c.Filled("disk", small, 2)
	entry := c.Outsiders(volume)[0]
	load := c.StartLoad(entry, "disk", model)
	c.Patch("disk", fmt.Sprintf(`{"spec":{"size":%d}}`, 3*small))
	c.Eventually(func() error {
		disk := c.Open(entry, "disk")
		defer disk.Close()
		if disk.Size() != 3*small {
			return fmt.Errorf("the size is still %d", disk.Size())
		}
		return nil
	})
	load.Finish()

	model.Grow(3 * small)
	c.Verify(entry, "disk", model)
	c.Fill(entry, "disk", model)
	c.VerifyCopy(sandbox.Backups(volume)[0], "disk", model)
}

func awaitDeleted(c *rig.Cluster, object client.Object) {
	c.Eventually(func() error {
		if err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(object), object); err != nil {
			return client.IgnoreNotFound(err)
		}
		return fmt.Errorf("%s still exists, with the finalizers %v", object.GetName(), object.GetFinalizers())
	})
}

func TestDeletionFreesEveryCopyEvenOnANodeThatReturnsLater(t *testing.T) {
	c := rig.Shared(t)
	volume, _ := c.Filled("disk", small, 3)
	backups := sandbox.Backups(volume)
	away := backups[0]
	c.Kill(away)
	c.Await("disk", offline(away))
	c.Must(c.Client().Delete(c.Ctx, volume))
	awaitDeleted(c, volume.DeepCopy())
	c.Eventually(func() error { return c.Freed(volume, volume.Status.Primary, backups[1]) })
	if c.Freed(volume, away) == nil {
		t.Fatalf("%s has no copy left to free", away)
	}

	// A new volume of the same name has nothing to do with the old data.
	c.Create(sandbox.NewVolume("disk", small, 2))
	c.Start(away)
	c.Eventually(func() error { return c.Freed(volume, away) })
	c.Verify(away, "disk", workload.NewModel(small))
	c.Eventually(func() error {
		var tombstones v1alpha1.VolumeTombstoneList
		c.Must(c.Client().List(c.Ctx, &tombstones))
		if len(tombstones.Items) > 0 {
			return fmt.Errorf("tombstones remain: %+v", tombstones.Items)
		}
		return nil
	})
}

func TestRetainedDataIsAdopted(t *testing.T) {
	c := rig.Shared(t)
	old, model := c.Filled("old", small, 2)
	c.Patch("old", `{"spec":{"reclaimPolicy":"Retain"}}`)
	c.Must(c.Client().Delete(c.Ctx, old))
	awaitDeleted(c, old.DeepCopy())
	c.Kill(c.Nodes()...)
	c.Start(c.Nodes()...)

	heir := sandbox.NewVolume("heir", small, 2)
	heir.Spec.RetainedVolume = old.Status.VolumeID
	if got := c.Create(heir).Status.VolumeID; got != old.Status.VolumeID {
		t.Fatalf("the heir has the ID %s, want %s", got, old.Status.VolumeID)
	}
	c.Verify(c.Outsiders(old)[0], "heir", model)
	c.StartLoad(c.Outsiders(old)[0], "heir", model).Finish()
}

func TestLostStatusIsNotTakenForANewVolume(t *testing.T) {
	c := rig.Shared(t)
	before, model := c.Filled("disk", small, 2)
	setStatus := func(status any) {
		t.Helper()
		patch, err := json.Marshal(map[string]any{"status": status})
		c.Must(err)
		c.Must(c.Client().Status().Patch(c.Ctx, before.DeepCopy(), client.RawPatch(types.MergePatchType, patch)))
	}
	// As after restoring a backup: everything restarts, and the status is gone.
	c.Kill(c.Nodes()...)
	before = c.Get("disk")
	setStatus(nil)
	c.Start(c.Nodes()...)
	c.Await("disk", condition(v1alpha1.ConditionStatusLost, metav1.ConditionTrue))
	c.Consistently(func() error {
		if status := c.Get("disk").Status; status.Epoch != 0 || len(status.Replicas) > 0 {
			return fmt.Errorf("the volume was started afresh: %+v", status)
		}
		var errs []error
		for _, replica := range before.Status.Replicas {
			_, err := os.Stat(c.CopyDir(before, replica.Node))
			errs = append(errs, err)
		}
		return errors.Join(errs...)
	})

	setStatus(before.Status)
	c.Verify(c.Outsiders(before)[0], "disk", model)
	c.Await("disk", sandbox.Healthy)
}
