package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/netns"
)

const (
	poolBytes = 512 * mib
	// replaceAfter is shorter than the longest faults, so that copies move.
	replaceAfter = 15 * time.Second
)

// site is a cluster whose processes each have a host, and whose nodes each have a file system.
type site struct {
	*campaign
	*sandbox.Sandbox
	name  string
	nodes []string
	hosts map[string]netns.Host
	// guests write to the volumes that last for the whole campaign.
	guests []*guest

	// fullness rises when a disk is filled and when the site has recovered, so it is odd in between.
	fullness atomic.Int64
	// killed has the names of the processes that are meant to be dead. It is under mortality.
	killed    map[string]bool
	mortality sync.Mutex
}

func newSite(c *campaign, name string, nodes int, wan netns.Host) (*site, error) {
	s := &site{campaign: c, name: name, hosts: map[string]netns.Host{sandbox.Relay: wan}, killed: map[string]bool{}}
	programs, err := sandbox.SiblingPrograms()
	if err != nil {
		return nil, err
	}
	flags := map[string][]string{sandbox.Controller: {"--replace-after", replaceAfter.String()}}
	for i := range nodes {
		s.nodes = append(s.nodes, sandbox.NodeName(i+1))
		flags[s.nodes[i]] = []string{"--scrub-interval", "1m"}
	}
	for _, process := range append([]string{sandbox.APIServer, sandbox.Controller}, s.nodes...) {
		if s.hosts[process], err = c.router.AddHost(); err != nil {
			return nil, err
		}
	}
	s.Sandbox, err = sandbox.New(filepath.Join(c.dir, name), sandbox.Options{Programs: programs, Flags: flags, Hosts: s.hosts})
	return s, err
}

// fileSystems has etcd's too, which a busy disk can stall for minutes.
func (s *site) fileSystems() []string {
	dirs := []string{s.DataDir(sandbox.Etcd)}
	for _, node := range s.nodes {
		dirs = append(dirs, s.DataDir(node))
	}
	return dirs
}

func (s *site) up(ctx context.Context) error {
	for i, dir := range s.fileSystems() {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		options := "mode=700"
		if i > 0 {
			options += fmt.Sprint(",size=", poolBytes)
		}
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, options); err != nil {
			return fmt.Errorf("mount a tmpfs on %s: %w", dir, err)
		}
	}
	return s.Up(ctx, sandbox.Shape{Nodes: len(s.nodes)})
}

func (s *site) dismantle() error {
	err := s.kill(s.Names()...)
	for _, dir := range s.fileSystems() {
		// One that was never mounted is no obstacle, and any other shows when the folder is removed.
		_ = syscall.Unmount(dir, syscall.MNT_DETACH)
	}
	return err
}

func (s *site) setKilled(names []string, killed bool) {
	s.mortality.Lock()
	defer s.mortality.Unlock()
	for _, name := range names {
		s.killed[name] = killed
	}
}

func (s *site) isKilled(name string) bool {
	s.mortality.Lock()
	defer s.mortality.Unlock()
	return s.killed[name]
}

func (s *site) kill(names ...string) error {
	s.setKilled(names, true)
	return s.Kill(names...)
}

func (s *site) revive(ctx context.Context, names ...string) error {
	if err := s.Start(ctx, names...); err != nil {
		return err
	}
	s.setKilled(names, false)
	return nil
}

// watch fails when a process ends by itself.
func (s *site) watch(ctx context.Context) error {
	for ctxtime.Wait(ctx, time.Second) == nil {
		s.mortality.Lock()
		ended := slices.DeleteFunc(s.Names(), func(name string) bool { return s.killed[name] || s.Running(name) })
		s.mortality.Unlock()
		if len(ended) > 0 {
			return errors.Join(fmt.Errorf("%v ended, and no fault did it", ended), s.CheckLogs())
		}
	}
	return nil
}

// create and the next two outlast outages of the API server.
func (s *site) create(ctx context.Context, object client.Object) error {
	return s.await(ctx, func(ctx context.Context) error { return client.IgnoreAlreadyExists(s.Client().Create(ctx, object)) })
}

// remove returns once the object is gone.
func (s *site) remove(ctx context.Context, object client.Object) error {
	err := s.await(ctx, func(ctx context.Context) error { return client.IgnoreNotFound(s.Client().Delete(ctx, object)) })
	if err != nil {
		return err
	}
	return s.await(ctx, func(ctx context.Context) error {
		if err := s.Client().Get(ctx, client.ObjectKeyFromObject(object), object); !apierrors.IsNotFound(err) {
			return errors.Join(fmt.Errorf("%T %s is still in %s, with %s", object, object.GetName(), s.name, conditions(object)), err)
		}
		return nil
	})
}

// awaitObject reads an object anew until it satisfies want.
func awaitObject[T any, P interface {
	*T
	client.Object
}](ctx context.Context, s *site, object P, want func(P) bool) error {
	key := client.ObjectKeyFromObject(object)
	return s.await(ctx, func(ctx context.Context) error {
		fresh := P(new(T))
		if err := s.Client().Get(ctx, key, fresh); err != nil {
			return err
		}
		if *object = *fresh; !want(object) {
			return fmt.Errorf("%T %s in %s has %s", object, key.Name, s.name, conditions(object))
		}
		return nil
	})
}

// conditions describes an object of any kind.
func conditions(object client.Object) string {
	var common struct {
		Status struct {
			Conditions []struct{ Type, Status, Reason, Message string }
		}
	}
	content, err := json.Marshal(object)
	if err == nil {
		err = json.Unmarshal(content, &common)
	}
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint("the conditions ", common.Status.Conditions)
}

func (s *site) awaitVolume(ctx context.Context, name string, want func(*sandbox.Volume) bool) error {
	return awaitObject(ctx, s, sandbox.NewVolume(name, 0, 0), want)
}
