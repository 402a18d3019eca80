// Package e2e installs the chart on three real kubelets, and breaks things under
// pods and VMs that verify what they write. Run it with "make e2e".
package e2e

import (
	"testing"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

var (
	sharedBlock = v1alpha1.Claim{}
	singleBlock = v1alpha1.Claim{AccessMode: v1alpha1.ReadWriteOnce}
	ext4        = v1alpha1.Claim{VolumeMode: v1alpha1.VolumeModeFilesystem}
	xfs         = v1alpha1.Claim{VolumeMode: v1alpha1.VolumeModeFilesystem, FSType: "xfs"}
)

func TestCluster(t *testing.T) {
	start := time.Now()
	l := lab.Start(t)
	defer l.Diagnose()
	tag := l.BuildImages()
	t.Logf("the cluster runs and has the image %s after %v", tag, since(start))
	l.Install(l.Source("charts", "godwit"), tag)
	l.Eventually(l.RolledOut)
	t.Logf("the chart is ready after %v", since(start))

	l.Run("Kustomize", testKustomize)
	l.Run("Runbooks", testRunbooks)
	l.Run("UnderLoad", testUnderLoad)
	l.Run("ForceDelete", testForceDelete)
	l.Run("Takeover", testTakeover)
	l.Run("Migration", testMigration)
	l.Run("Drain", testDrain)
	l.Run("Reinstall", testReinstall)
	l.Run("Snapshots", testSnapshots)
}

func since(start time.Time) time.Duration { return time.Since(start).Round(100 * time.Millisecond) }
