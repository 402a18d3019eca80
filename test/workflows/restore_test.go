package workflows

import (
	"errors"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

func (c *cluster) absent(volume string) error {
	if _, err := c.Volume(c.Ctx, volume); !apierrors.IsNotFound(err) {
		return errors.Join(errors.New("the volume "+volume+" exists"), err)
	}
	return nil
}

func testNamesTaken(c *cluster) {
	c.volumes("left", "right")
	restore := c.apply("VolumeRestore", "pair", "{checkpoint: pair}")
	c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionFalse, "CheckpointNotFound")
	c.checkpoint("pair", "{volumes: [left, right]}")
	c.write("right", "newer")

	c.Must(c.Client().Delete(c.Ctx, c.Get("left")))
	c.Eventually(func() error {
		if message := c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionFalse, "NameTaken"); !strings.Contains(message, "ReplicatedVolume right") {
			return errors.New(message)
		}
		return nil
	})
	c.Must(c.absent("left"))
	c.expect("right", "newer")

	c.Must(c.Client().Delete(c.Ctx, c.Get("right")))
	c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
	c.expect("left", "left")
	c.expect("right", "right")
}

func testInPlace(c *cluster) {
	c.volumes("first", "second")
	c.checkpoint("both", "{volumes: [first, second]}")
	c.write("first", "mistake")
	c.write("second", "mistake")
	vmi := c.instance("user", "{phase: Scheduling}", "second")
	c.Await("second", func(v *sandbox.Volume) bool { return len(v.Status.VirtualMachines) > 0 })

	restore := c.apply("VolumeRestore", "both", "{checkpoint: both, inPlace: true}")
	c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionFalse, "InUse")
	c.expect("first", "mistake")
	c.Must(c.Client().Delete(c.Ctx, vmi))
	c.await(restore, v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
	c.expect("first", "first")
	c.expect("second", "second")

	// It has run, so not even another rollback and a new controller make it run again.
	c.write("first", "later")
	c.checkpoint("one", "{volumes: [first]}")
	c.write("first", "mistake")
	c.Kill(sandbox.Controller)
	c.Start(sandbox.Controller)
	c.await(c.apply("VolumeRestore", "one", "{checkpoint: one, inPlace: true}"), v1alpha1.ConditionCompleted, metav1.ConditionTrue, "")
	c.Must(c.Client().Delete(c.Ctx, c.Get("second")))
	c.Eventually(func() error { return c.absent("second") })
	c.await(c.apply("VolumeRestore", "again", "{checkpoint: both, inPlace: true}"), v1alpha1.ConditionFailed, metav1.ConditionTrue, "VolumeNotFound")
	c.volumes("second")
	c.write("second", "unrelated")
	c.await(c.apply("VolumeRestore", "namesake", "{checkpoint: both, inPlace: true}"), v1alpha1.ConditionFailed, metav1.ConditionTrue, "VolumeReplaced")
	c.expect("second", "unrelated")
	c.expect("first", "later")
}
