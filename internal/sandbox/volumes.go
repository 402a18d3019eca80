package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// Volume is a ReplicatedVolume. Those of this package are in the default namespace.
type Volume = v1alpha1.ReplicatedVolume

// NewVolume returns an object that is ready to be created.
func NewVolume(name string, size int64, replicas int32) *Volume {
	return &Volume{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name},
		Spec: v1alpha1.ReplicatedVolumeSpec{
			Size:     *resource.NewQuantity(size, resource.BinarySI),
			Replicas: replicas,
		},
	}
}

// Export returns the name under which nodes serve a volume.
func Export(volume string) string { return metav1.NamespaceDefault + "/" + volume }

// Volume reads a volume.
func (s *Sandbox) Volume(ctx context.Context, name string) (*Volume, error) {
	volume := &Volume{}
	return volume, s.client.Get(ctx, client.ObjectKey{Namespace: metav1.NamespaceDefault, Name: name}, volume)
}

// PatchVolume applies a JSON merge patch to a volume.
func (s *Sandbox) PatchVolume(ctx context.Context, name, patch string) error {
	volume := &Volume{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name}}
	return s.client.Patch(ctx, volume, client.RawPatch(types.MergePatchType, []byte(patch)))
}

// AwaitVolume returns the volume once it satisfies want. If ctx ends first, the
// error shows its status.
func (s *Sandbox) AwaitVolume(ctx context.Context, name string, want func(*Volume) bool) (*Volume, error) {
	var volume *Volume
	err := Poll(ctx, func() (err error) {
		if volume, err = s.Volume(ctx, name); err != nil || want(volume) {
			return err
		}
		status, err := yaml.Marshal(volume.Status)
		return errors.Join(fmt.Errorf("volume %s has the status\n%s", name, status), err)
	})
	return volume, err
}

// Healthy reports whether a volume is Ready, with just the copies that it asks
// for and all of them in sync.
func Healthy(v *Volume) bool {
	ready := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionReady)
	if ready == nil || ready.Status != metav1.ConditionTrue || ready.ObservedGeneration != v.Generation {
		return false
	}
	return meta.IsStatusConditionFalse(v.Status.Conditions, v1alpha1.ConditionDegraded) &&
		len(v.Status.InSync) == int(v.Spec.Replicas) && len(v.Status.Replicas) == int(v.Spec.Replicas) &&
		!slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return r.State != v1alpha1.ReplicaInSync })
}

// IndexedSince returns a test of whether migrations can use all that was written before an instant.
func IndexedSince(written time.Time) func(*Volume) bool {
	return func(v *Volume) bool {
		index := v.Status.Index
		return index != nil && index.Node == v.Status.Primary && index.UpToDateAt.After(written)
	}
}

// InSync reports whether a node's copy is in the in-sync set.
func InSync(v *Volume, node string) bool {
	return slices.ContainsFunc(v.Status.InSync, func(m v1alpha1.Member) bool { return m.Node == node })
}

// Placed reports whether a node is meant to have a copy.
func Placed(v *Volume, node string) bool {
	return slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return r.Node == node })
}

// Backups returns the in-sync nodes other than the primary.
func Backups(v *Volume) []string {
	var nodes []string
	for _, member := range v.Status.InSync {
		if member.Node != v.Status.Primary {
			nodes = append(nodes, member.Node)
		}
	}
	return nodes
}

// Outsiders returns the nodes that have no copy of a volume.
func (s *Sandbox) Outsiders(v *Volume) []string {
	return slices.DeleteFunc(s.Nodes(), func(node string) bool { return Placed(v, node) })
}

// CopyDir returns the folder that holds a node's copy of a volume.
func (s *Sandbox) CopyDir(v *Volume, node string) string {
	return filepath.Join(s.DataDir(node), "volumes", v.Status.VolumeID)
}

// Freed returns an error if one of the nodes still has a folder for the volume.
func (s *Sandbox) Freed(v *Volume, nodes ...string) error {
	for _, node := range nodes {
		if _, err := os.Lstat(s.CopyDir(v, node)); !errors.Is(err, fs.ErrNotExist) {
			return errors.Join(fmt.Errorf("%s still has a copy of %s", node, v.Name), err)
		}
	}
	return nil
}

// DiskUse returns the bytes that the file system has allocated under dir, as du does.
func DiskUse(dir string) (int64, error) {
	var total int64
	err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		if err == nil {
			err = syscall.Lstat(path, &stat)
		}
		// Compaction removes files while they are counted.
		if errors.Is(err, fs.ErrNotExist) && path != dir {
			return nil
		}
		total += stat.Blocks * 512
		return err
	})
	return total, err
}
