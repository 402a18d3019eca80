package test

import (
	"errors"
	"fmt"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestFailoverWithTheControllerDown(t *testing.T) {
	c := rig.Shared(t)
	before, model := c.Filled("disk", small, 2)
	old := before.Status.Primary
	c.Kill(sandbox.Controller)

	load := c.StartLoad(c.Outsiders(before)[0], "disk", model)
	c.Kill(old)
	load.Progress()
	after := c.Get("disk")
	if after.Status.Primary == old || after.Status.Epoch <= before.Status.Epoch || sandbox.InSync(after, old) {
		t.Fatalf("writes went on under %+v, which was %+v", after.Status.Membership, before.Status.Membership)
	}

	c.Start(old)
	c.Await("disk", func(v *sandbox.Volume) bool { return sandbox.InSync(v, old) })
	load.Finish()
	c.Kill(after.Status.Primary)
	c.Verify(old, "disk", model)
}

func TestStoppedPrimaryHandsOver(t *testing.T) {
	c := rig.Shared(t)
	before, model := c.Filled("disk", small, 2)
	load := c.StartLoad(c.Outsiders(before)[0], "disk", model)
	c.Must(c.Stop(before.Status.Primary))
	load.Finish()
	if got, want := c.Get("disk").Status.Primary, sandbox.Backups(before)[0]; got != want {
		t.Fatalf("the primary is %s, want %s", got, want)
	}
	c.Await("disk", condition(v1alpha1.ConditionDegraded, metav1.ConditionTrue))
}

func TestHealthyVolumesServeWithTheAPIServerDown(t *testing.T) {
	c := rig.Shared(t)
	volume, model := c.Filled("disk", small, 2)
	load := c.StartLoad(c.Outsiders(volume)[0], "disk", model)
	for _, node := range c.Nodes() {
		c.Open(node, "disk").Close() // It has heard of the volume.
	}
	c.Kill(sandbox.APIServer)
	c.Consistently(func() error { return load.Advance(c.Ctx, 10) })
	load.Finish()
	for _, node := range c.Nodes() {
		c.Verify(node, "disk", model)
	}

	// The agents find the API server again, or this failover could not happen.
	c.Start(sandbox.APIServer)
	c.VerifyCopy(sandbox.Backups(volume)[0], "disk", model)
}

func TestEveryVolumeReturnsAfterEveryProcessIsKilled(t *testing.T) {
	c := rig.Shared(t)
	models := map[string]*workload.Model{}
	for _, replicas := range []int32{1, 2, 3} {
		name := fmt.Sprintf("copies-%d", replicas)
		_, models[name] = c.Filled(name, small, replicas)
	}
	busy, busyModel := c.Filled("busy", small, 2)
	disk := c.Open(c.Outsiders(busy)[0], "busy")
	load := busyModel.Start(disk, 4)
	c.Must(load.Advance(c.Ctx, 200))

	c.Kill(c.Names()...)
	if _, err := load.Stop(); err != nil && !errors.Is(err, nbdclient.ErrDisconnected) {
		t.Fatal(err)
	}
	c.Must(c.Up(c.Ctx, sandbox.Shape{}))

	models["busy"] = busyModel
	for name, model := range models {
		disk := c.Open(c.Nodes()[0], name)
		c.Must(model.Verify(disk))
		c.Must(model.Fill(disk))
		c.Await(name, sandbox.Healthy)
	}
}

func TestWritesWaitBelowMinReplicas(t *testing.T) {
	c := rig.Shared(t)
	spec := sandbox.NewVolume("disk", small, 2)
	spec.Spec.MinReplicas = 2
	volume, model := c.Create(spec), workload.NewModel(small)
	disk := c.Open(c.Outsiders(volume)[0], "disk")
	c.Must(model.Fill(disk))

	var backup string
	for _, release := range []func(){
		func() { c.Start(backup) },
		func() { c.Patch("disk", `{"spec":{"minReplicas":1}}`) },
	} {
		backup = sandbox.Backups(c.Await("disk", sandbox.Healthy))[0]
		c.Kill(backup)
		written := make(chan error, 1)
		go func() { written <- model.Write(disk, 0, 1) }()
		c.Consistently(func() error {
			select {
			case err := <-written:
				return errors.Join(errors.New("a write ended with only one copy"), err)
			default:
				return nil
			}
		})
		release()
		c.Must(<-written)
		c.Must(model.Verify(disk))
	}
}
