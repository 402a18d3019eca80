package bench

import (
	"context"
	"errors"
	"fmt"
	"os"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// Bench is a sandbox that has not been started yet, and ends with its benchmark.
type Bench struct {
	*sandbox.Sandbox
	Programs sandbox.Programs
	// Flags is the sandbox's Options.Flags.
	Flags map[string][]string
	Runs  int

	oneSession bool
	all        *[]*Bench
}

// Another returns one more sandbox for the same benchmark.
func (b *Bench) Another() (*Bench, error) { return b.AnotherIn("") }

// AnotherIn makes it in a folder other than TMPDIR.
func (b *Bench) AnotherIn(parent string) (*Bench, error) {
	dir, err := os.MkdirTemp(parent, "godwit-")
	if err != nil {
		return nil, err
	}
	flags := map[string][]string{}
	s, err := sandbox.New(dir, sandbox.Options{Programs: b.Programs, Flags: flags, SharePriorities: b.oneSession})
	if err != nil {
		return nil, err
	}
	other := &Bench{Sandbox: s, Programs: b.Programs, Flags: flags, Runs: b.Runs, oneSession: b.oneSession, all: b.all}
	*b.all = append(*b.all, other)
	return other, nil
}

// RestartAgents replaces the agents with processes that have nothing in memory.
func (b *Bench) RestartAgents(ctx context.Context) error {
	return errors.Join(b.Stop(b.Nodes()...), b.Start(ctx, b.Nodes()...))
}

// Open connects to a volume once a node serves it. The connection closes when ctx ends.
func (b *Bench) Open(ctx context.Context, node, name string) (disk *nbdclient.Client, err error) {
	err = sandbox.Poll(ctx, func() (err error) {
		disk, err = b.Dial(ctx, node, name)
		return err
	})
	if err == nil {
		context.AfterFunc(ctx, func() { disk.Close() })
	}
	return disk, err
}

// ReadBlock tries to read a block through a node until it succeeds.
func (b *Bench) ReadBlock(ctx context.Context, node, name string, block int64, content []byte) error {
	return sandbox.Poll(ctx, func() error {
		disk, err := b.Dial(ctx, node, name)
		if err != nil {
			return err
		}
		defer disk.Close()
		defer context.AfterFunc(ctx, func() { disk.Close() })()
		_, err = disk.ReadAt(content, block*workload.BlockSize)
		return err
	})
}

// Delete deletes an object, and waits until it is gone.
func (b *Bench) Delete(ctx context.Context, object client.Object) error {
	if err := b.Client().Delete(ctx, object); err != nil {
		return err
	}
	return sandbox.Poll(ctx, func() error {
		if err := b.Client().Get(ctx, client.ObjectKeyFromObject(object), object); !apierrors.IsNotFound(err) {
			return errors.Join(fmt.Errorf("%s is still there", object.GetName()), err)
		}
		return nil
	})
}

// Remove deletes a volume, and waits until its copies are freed.
func (b *Bench) Remove(ctx context.Context, name string) error {
	volume, err := b.Volume(ctx, name)
	if err != nil {
		return err
	}
	if err := b.Delete(ctx, volume.DeepCopy()); err != nil {
		return err
	}
	return sandbox.Poll(ctx, func() error { return b.Freed(volume, b.Nodes()...) })
}
