// Package test runs Godwit as real processes against a real API server.
package test

import (
	"slices"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	mib = 1 << 20
	// small is the size of a volume whose size does not matter.
	small = 8 * mib
)

func TestMain(m *testing.M) { rig.Main(m) }

func condition(kind string, status metav1.ConditionStatus) func(*sandbox.Volume) bool {
	return func(v *sandbox.Volume) bool {
		return meta.IsStatusConditionPresentAndEqual(v.Status.Conditions, kind, status)
	}
}

// offline holds once the controller has noticed that a copy's node is gone.
func offline(node string) func(*sandbox.Volume) bool {
	return func(v *sandbox.Volume) bool {
		return slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool {
			return r.Node == node && r.State == v1alpha1.ReplicaOffline
		})
	}
}
