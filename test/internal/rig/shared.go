package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/colo"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// testsAtOnce bounds the memory in use on a machine with many cores.
const testsAtOnce = 4

var (
	turns = make(chan struct{}, testsAtOnce)
	// idle holds the shared sandboxes that no test is using.
	idle = make(chan *sandbox.Sandbox, testsAtOnce)
)

// Main runs the tests of a package that calls Shared.
func Main(m *testing.M) {
	code := m.Run()
	close(idle)
	for s := range idle {
		if err := s.Destroy(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

// TakeTurn makes a test parallel, and waits until there is room for its sandbox.
func TakeTurn(t *testing.T) {
	t.Parallel()
	turns <- struct{}{}
	t.Cleanup(func() { <-turns })
}

// Shared lends the test an empty three-node cluster, and makes it parallel.
// The test may leave volumes behind and processes dead. After a failure the
// cluster is not used again.
func Shared(t *testing.T) *Cluster {
	t.Helper()
	programs := Programs(t)
	TakeTurn(t)
	var s *sandbox.Sandbox
	select {
	case s = <-idle:
	default:
		var err error
		if s, err = sandbox.NewTemporary(sandbox.Options{Programs: programs}); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() {
		if !t.Failed() {
			idle <- s
		} else if err := s.Destroy(); err != nil {
			t.Error(err)
		}
	})
	for _, name := range append(s.Nodes(), sandbox.Controller) {
		if err := os.Truncate(s.Log(name), 0); err != nil && !errors.Is(err, os.ErrNotExist) {
			t.Fatal(err)
		}
	}
	c := Wrap(t, s, patience)
	t.Cleanup(func() {
		if t.Failed() {
			return
		}
		if err := empty(s); err != nil {
			t.Errorf("empty the cluster for the next test: %v", err)
		}
	})
	if len(s.Nodes()) == 0 {
		c.Must(s.Up(c.Ctx, sandbox.Shape{}))
	}
	return c
}

// empty starts what is down, deletes every volume and waits until it is freed.
func empty(s *sandbox.Sandbox) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := s.Start(ctx, s.Names()...); err != nil {
		return err
	}
	var volumes v1alpha1.ReplicatedVolumeList
	if err := s.Client().List(ctx, &volumes); err != nil {
		return err
	}
	for _, volume := range volumes.Items {
		if volume.Status.Pair != nil {
			if err := colo.Release(ctx, s.Socket(s.Nodes()[0]), volume.Namespace, []string{volume.Name}); err != nil {
				return err
			}
		}
		if err := s.Client().Delete(ctx, &volume); client.IgnoreNotFound(err) != nil {
			return err
		}
		if err := sandbox.Poll(ctx, func() error { return gone(ctx, s, &volume) }); err != nil {
			return err
		}
	}
	for _, name := range s.Nodes() {
		node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: name}}
		if err := s.Client().Patch(ctx, node, client.RawPatch(types.MergePatchType, []byte(`{"spec":null}`))); err != nil {
			return err
		}
	}
	return nil
}

func gone(ctx context.Context, s *sandbox.Sandbox, volume *sandbox.Volume) error {
	if _, err := s.Volume(ctx, volume.Name); err == nil {
		return fmt.Errorf("volume %s still exists", volume.Name)
	} else if client.IgnoreNotFound(err) != nil || volume.Status.VolumeID == "" {
		return client.IgnoreNotFound(err)
	}
	return s.Freed(volume, s.Nodes()...)
}
