package rig

import (
	"context"
	"slices"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// Create makes a volume and returns it once it is healthy.
func (c *Cluster) Create(volume *sandbox.Volume) *sandbox.Volume {
	c.t.Helper()
	c.Must(c.Client().Create(c.Ctx, volume))
	return c.Await(volume.Name, sandbox.Healthy)
}

// Filled makes a healthy volume, and writes all of it.
func (c *Cluster) Filled(name string, size int64, replicas int32) (*sandbox.Volume, *workload.Model) {
	c.t.Helper()
	volume, model := c.Create(sandbox.NewVolume(name, size, replicas)), workload.NewModel(size)
	c.Fill(volume.Status.Primary, name, model)
	return c.Await(name, sandbox.Healthy), model
}

// Get reads a volume.
func (c *Cluster) Get(name string) *sandbox.Volume {
	c.t.Helper()
	volume, err := c.Volume(c.Ctx, name)
	c.Must(err)
	return volume
}

// Patch applies a JSON merge patch to a volume.
func (c *Cluster) Patch(name, patch string) {
	c.t.Helper()
	c.Must(c.PatchVolume(c.Ctx, name, patch))
}

// Await returns a volume once it satisfies want.
func (c *Cluster) Await(name string, want func(*sandbox.Volume) bool) *sandbox.Volume {
	c.t.Helper()
	volume, err := c.AwaitVolume(c.Ctx, name, want)
	c.Must(err)
	return volume
}

// AwaitOut returns a volume once a node has left its in-sync set.
func (c *Cluster) AwaitOut(name, node string) *sandbox.Volume {
	c.t.Helper()
	return c.Await(name, func(v *sandbox.Volume) bool { return !sandbox.InSync(v, node) })
}

// Open connects to a volume through a node, once that node has heard of it.
// The connection closes when Ctx ends, which frees any request that is stuck.
func (c *Cluster) Open(node, name string) *nbdclient.Client {
	c.t.Helper()
	var disk *nbdclient.Client
	c.Eventually(func() (err error) {
		disk, err = c.Dial(c.Ctx, node, name)
		return err
	})
	context.AfterFunc(c.Ctx, func() { disk.Close() })
	return disk
}

// URI returns the address of a volume for other NBD clients, once the node serves it.
func (c *Cluster) URI(node, name string) string {
	c.t.Helper()
	c.Open(node, name).Close()
	return "nbd+unix:///" + sandbox.Export(name) + "?socket=" + c.Socket(node)
}

// Fill writes new content to the whole model through a node.
func (c *Cluster) Fill(node, name string, model *workload.Model) {
	c.t.Helper()
	disk := c.Open(node, name)
	defer disk.Close()
	c.Must(model.Fill(disk))
}

// Verify compares a volume with the model through a node.
func (c *Cluster) Verify(node, name string, model *workload.Model) {
	c.t.Helper()
	disk := c.Open(node, name)
	defer disk.Close()
	c.Must(model.Verify(disk))
}

// VerifyCopy compares one copy of a healthy volume with the model, by killing
// the nodes that hold the others. It leaves them dead, and returns them.
func (c *Cluster) VerifyCopy(node, name string, model *workload.Model) []string {
	c.t.Helper()
	volume := c.Await(name, sandbox.Healthy)
	others := slices.DeleteFunc(c.Nodes(), func(n string) bool { return n == node || !sandbox.Placed(volume, n) })
	c.Kill(others...)
	c.Verify(node, name, model)
	return others
}

// Load is a workload that ends the test if a request fails.
type Load struct {
	*workload.Load
	cluster *Cluster
	disk    *nbdclient.Client
	model   *workload.Model
}

// StartLoad starts random writes through a node, and returns once they flow.
func (c *Cluster) StartLoad(node, name string, model *workload.Model) *Load {
	c.t.Helper()
	disk := c.Open(node, name)
	load := &Load{Load: model.Start(disk, 4), cluster: c, disk: disk, model: model}
	load.Progress()
	return load
}

// Progress waits for many more writes than can be in flight.
func (l *Load) Progress() {
	l.cluster.t.Helper()
	l.cluster.Must(l.Advance(l.cluster.Ctx, 200))
}

// Finish requires further progress, stops the load, and verifies the data on
// the same connection.
func (l *Load) Finish() {
	l.cluster.t.Helper()
	l.Progress()
	_, err := l.Stop()
	l.cluster.Must(err)
	l.cluster.Must(l.model.Verify(l.disk))
	l.disk.Close()
}
