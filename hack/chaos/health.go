package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// volumes lists those that have had a primary. The others hold nothing yet.
func (s *site) volumes(ctx context.Context) ([]sandbox.Volume, error) {
	var list v1alpha1.ReplicatedVolumeList
	err := s.Client().List(ctx, &list)
	return slices.DeleteFunc(list.Items, func(v sandbox.Volume) bool { return len(v.Status.InSync) == 0 }), err
}

// awaitVolumes returns the volumes at a moment when none has anything wrong with it.
func (s *site) awaitVolumes(ctx context.Context, wrong func(*sandbox.Volume) bool) (volumes []sandbox.Volume, err error) {
	err = s.await(ctx, func(ctx context.Context) error {
		if volumes, err = s.volumes(ctx); err != nil {
			return err
		}
		for i := range volumes {
			if v := &volumes[i]; wrong(v) {
				return fmt.Errorf("volume %s has not recovered: %+v", v.Name, v.Status)
			}
		}
		return nil
	})
	return volumes, err
}

func ailing(v *sandbox.Volume) bool {
	return v.DeletionTimestamp == nil && (!sandbox.Healthy(v) || sandbox.Holds(v.Status.Conditions, v1alpha1.ConditionDiskFull))
}

// recover waits until the guests write, and every volume has all its copies in sync.
func (s *site) recover(ctx context.Context) error {
	for _, g := range s.guests {
		if err := g.progress(ctx); err != nil {
			return err
		}
	}
	_, err := s.awaitVolumes(ctx, ailing)
	return errors.Join(err, s.CheckLogs())
}

// secure waits until no data is on one node alone. A checkpoint's is until it is
// stored, if it was taken while a copy was away.
func (s *site) secure(ctx context.Context) error {
	if err := s.recover(ctx); err != nil {
		return err
	}
	since := time.Now()
	err := s.await(ctx, func(ctx context.Context) error {
		var list v1alpha1.VolumeCheckpointList
		err := s.Client().List(ctx, &list)
		for _, c := range list.Items {
			if c.CreationTimestamp.Time.Before(since) && c.DeletionTimestamp == nil && !ended(&c) {
				return fmt.Errorf("checkpoint %s is not stored: %+v", c.Name, c.Status)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return awaitObject(ctx, s, defaultRepository(), sound)
}

func defaultRepository() *v1alpha1.CheckpointRepository {
	return &v1alpha1.CheckpointRepository{ObjectMeta: metav1.ObjectMeta{Name: "default"}}
}

func sound(r *v1alpha1.CheckpointRepository) bool {
	return meta.IsStatusConditionFalse(r.Status.Conditions, v1alpha1.ConditionDegraded)
}

// scrubRepository has every shard read and mended, and requires every checkpoint to be whole.
func (s *site) scrubRepository(ctx context.Context) error {
	r, request := defaultRepository(), fmt.Sprint(time.Now().UnixNano())
	if err := awaitObject(ctx, s, r, sound); err != nil {
		return err
	}
	patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"metadata":{"annotations":{%q:%q}}}`, v1alpha1.ScrubAnnotation, request))
	if err := s.await(ctx, func(ctx context.Context) error { return s.Client().Patch(ctx, r, patch) }); err != nil {
		return err
	}
	err := awaitObject(ctx, s, r, func(r *v1alpha1.CheckpointRepository) bool {
		return r.Status.LastScrub != nil && r.Status.LastScrub.Request == request
	})
	if err != nil {
		return err
	}
	if damaged := r.Status.LastScrub.DamagedCheckpoints; damaged > 0 {
		return fmt.Errorf("a scrub found %d damaged checkpoints", damaged)
	}
	s.note(s.name, "the repository's scrub mended %d objects", r.Status.LastScrub.RepairedObjects)
	return nil
}

// verifyVolume has the product scrub and compare a volume's copies, until it has found
// all of them whole. One that it cannot mend has to be replaced meanwhile.
func (s *site) verifyVolume(ctx context.Context, name string) error {
	return s.await(ctx, func(ctx context.Context) error {
		check := &v1alpha1.VolumeVerification{
			ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: fmt.Sprint(name, "-", time.Now().UnixNano())},
			Spec:       v1alpha1.VolumeVerificationSpec{Volume: name},
		}
		v := sandbox.NewVolume(name, 0, 0)
		err := inOrder(
			func() error { return awaitObject(ctx, s, v, sandbox.Healthy) },
			func() error { return s.create(ctx, check) },
			func() error {
				return awaitObject(ctx, s, check, func(c *v1alpha1.VolumeVerification) bool {
					return sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionCompleted) || sandbox.Holds(c.Status.Conditions, v1alpha1.ConditionFailed)
				})
			},
			func() error { return awaitObject(ctx, s, v, sandbox.Healthy) },
			func() error { return s.remove(ctx, check.DeepCopy()) },
		)
		if err != nil {
			return err
		}
		var results []string
		unchecked := v.Status.InSync
		for _, c := range check.Status.Copies {
			if c.Result == v1alpha1.CopyDiffers {
				s.fail(fmt.Errorf("the copies of %s in %s differ: %+v", name, s.name, check.Status))
			}
			s.count(blocksMended, int(c.MendedBlocks))
			results = append(results, fmt.Sprintf("%s %s (%d mended)", c.Node, cmp.Or(c.Result, "unfinished"), c.MendedBlocks))
			unchecked = slices.DeleteFunc(unchecked, func(m v1alpha1.Member) bool { return m.ID == c.ID })
		}
		s.note(s.name, "a verification of %s found %s", name, strings.Join(results, ", "))
		if len(unchecked) > 0 || !sandbox.Holds(check.Status.Conditions, v1alpha1.ConditionIntact) {
			return errors.Join(fmt.Errorf("%s is not known to be whole: %+v", name, check.Status), ctxtime.Wait(ctx, time.Second))
		}
		return nil
	})
}

// verifyCopies reads each node's copies while the other nodes are dead, so it relies
// on nothing that the product says of them.
func (s *site) verifyCopies(ctx context.Context) error {
	for _, node := range s.nodes {
		volumes, err := s.awaitVolumes(ctx, ailing)
		if err != nil {
			return err
		}
		others := s.others(node)
		if err := s.kill(others...); err != nil {
			return err
		}
		for _, g := range s.guests {
			if !slices.ContainsFunc(volumes, func(v sandbox.Volume) bool { return v.Name == g.volume && sandbox.InSync(&v, node) }) {
				continue
			}
			if err := s.use(ctx, node, g.volume, func(disk *nbdclient.Client) error { return g.Verify(disk) }); err != nil {
				return err
			}
			s.count(copiesVerified, 1)
		}
		if err := s.revive(ctx, others...); err != nil {
			return err
		}
	}
	return s.CheckLogs()
}

func (s *site) others(node string) []string {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(other string) bool { return other == node })
}
