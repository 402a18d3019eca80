package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/util/rand"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	// idleAfter is a little more than an agent waits after a change before it compacts further.
	idleAfter = 2300 * time.Millisecond
	// stillFor is how long a copy's files must rest for its upkeep to count as over.
	stillFor = 500 * time.Millisecond
)

// volume is a store in the sandbox.
type volume struct {
	*sandbox.Volume
	lab *lab
	// written is when fio last wrote to it, or zero if it has settled since.
	written time.Time
}

func openGodwit(copies int32) func(context.Context, *lab) (store, error) {
	return func(ctx context.Context, l *lab) (store, error) { return l.newVolume(ctx, copies) }
}

func (l *lab) newVolume(ctx context.Context, copies int32) (*volume, error) {
	if !l.up {
		// So much that no pool comes under pressure.
		if err := l.Up(ctx, sandbox.Shape{Capacity: fmt.Sprint(16<<30 + 16*volumeBytes)}); err != nil {
			return nil, err
		}
		l.up = true
	}
	v := &volume{Volume: sandbox.NewVolume("bench-"+rand.String(5), volumeBytes, copies), lab: l}
	if err := l.Client().Create(ctx, v.Volume); err != nil {
		return nil, err
	}
	l.volumes = append(l.volumes, v)
	return v, v.awaitHealthy(ctx)
}

// filledVolume has been written once from end to end, and so has no garbage.
func (l *lab) filledVolume(ctx context.Context, copies int32, options ...string) (*volume, error) {
	v, err := l.newVolume(ctx, copies)
	if err != nil {
		return nil, err
	}
	if _, err := l.pass(ctx, v.direct(), seqWrite, options...); err != nil {
		return nil, err
	}
	return v, l.quiet(ctx)
}

func (v *volume) awaitHealthy(ctx context.Context) error {
	current, err := v.lab.AwaitVolume(ctx, v.Name, sandbox.Healthy)
	if err == nil {
		v.Volume = current
	}
	return err
}

// requireUndisturbed fails if a copy has left the set or the primary has moved, even for a moment.
func (v *volume) requireUndisturbed(ctx context.Context) error {
	now, err := v.lab.Volume(ctx, v.Name)
	if err == nil && now.Status.Revision != v.Status.Revision {
		return fmt.Errorf("the membership changed under the load, from %+v to %+v", v.Status.Membership, now.Status.Membership)
	}
	return err
}

func (v *volume) remove(ctx context.Context) error {
	v.lab.volumes = slices.DeleteFunc(v.lab.volumes, func(other *volume) bool { return other == v })
	return v.lab.Remove(ctx, v.Name)
}

func (v *volume) through(node string) endpoint {
	return nbdEndpoint(v.lab.Socket(node), sandbox.Export(v.Name))
}

func (v *volume) direct() endpoint { return v.through(v.Status.Primary) }

func throughOutsider(_ context.Context, l *lab, s store) (endpoint, error) {
	v := s.(*volume)
	return v.through(l.Outsiders(v.Volume)[0]), nil
}

func (v *volume) copyDirs() (dirs []string) {
	for _, replica := range v.Status.Replicas {
		dirs = append(dirs, v.lab.CopyDir(v.Volume, replica.Node))
	}
	return dirs
}

func (v *volume) dropCache(context.Context) error {
	files, err := list(v.copyDirs()...)
	for path := range files {
		err = errors.Join(err, evict(path))
	}
	return err
}

// largestCopy returns its allocated bytes.
func (v *volume) largestCopy() (largest int64, errs error) {
	for _, dir := range v.copyDirs() {
		used, err := sandbox.DiskUse(dir)
		largest, errs = max(largest, used), errors.Join(errs, err)
	}
	return largest, errs
}

// churn overwrites random blocks until every copy has been through a round of
// compaction. The volume stays in that steady state if writes go on at once.
func (v *volume) churn(ctx context.Context) error {
	w := watch(v.copyDirs())
	dir, err := v.lab.fioDuring(ctx, v.direct(), randWrite.options, func(ctx context.Context) error { return w.awaitRounds(ctx, 1) })
	_, watchErr := w.stop()
	v.written = time.Now()
	return errors.Join(err, watchErr, os.RemoveAll(dir))
}

// settle waits out the compaction that follows the last write.
func (v *volume) settle(ctx context.Context) error {
	if v.written.IsZero() {
		return nil
	}
	if err := ctxtime.Wait(ctx, time.Until(v.written.Add(idleAfter))); err != nil {
		return err
	}
	var last listing
	var changed time.Time
	err := until(ctx, func() (bool, error) {
		files, err := list(v.copyDirs()...)
		if !maps.Equal(files, last) {
			last, changed = files, time.Now()
		}
		return time.Since(changed) > stillFor, err
	})
	v.written = time.Time{}
	return err
}

// timedWrites times a job, and for longer if compaction has to run in it and has not.
func (v *volume) timedWrites(ctx context.Context, s *sample, e endpoint, j job) error {
	const maxSpells = 5
	for range maxSpells {
		w := watch(v.copyDirs())
		err := v.lab.timed(ctx, s, e, j)
		rounds, watchErr := w.stop()
		v.written = time.Now()
		var spaceErr error
		s.spaceBytes, spaceErr = v.largestCopy()
		s.compacting += rounds.within(s.last)
		if err := errors.Join(err, watchErr, spaceErr); err != nil || j.name != randWrite.name || s.compacting > 0 {
			return err
		}
	}
	return fmt.Errorf("no compaction in %v of writes to %s", s.took, strings.Join(v.copyDirs(), " and "))
}
