package controllers

import (
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

func TestBandwidthGoesWhereDataIsLeft(t *testing.T) {
	m := &v1alpha1.WANMigration{Spec: v1alpha1.WANMigrationSpec{BandwidthLimit: new(resource.MustParse("100M"))}}
	for left, want := range map[[2]int64][2]int64{{0, 0}: {50, 50}, {1 << 40, 0}: {95, 5}, {1 << 20, 2 << 20}: {35, 65}} {
		m.Status.Volumes = []v1alpha1.MigratedVolume{{LeftBytes: left[0]}, {LeftBytes: left[1]}}
		if got := [2]int64{(shareByNeed(m, 0) + 1) / 1e6, (shareByNeed(m, 1) + 1) / 1e6}; got != want {
			t.Errorf("with %v left, the shares are %v", left, got)
		}
	}
}

func TestTimeLeftGoesByTheRecentPace(t *testing.T) {
	var history progressHistory
	start := time.Now()
	if left := history.secondsLeft(start, 0, 1000); left != nil {
		t.Errorf("%d seconds are left before there is a pace", *left)
	}
	// A deduplicated gigabyte at once, and then ten bytes a second.
	var left *int64
	for second := range int64(60) {
		left = history.secondsLeft(start.Add(time.Duration(second+1)*time.Second), 1<<30+10*second, 1000)
	}
	if left == nil || *left != 100 {
		t.Errorf("the estimate is %v", left)
	}
}
