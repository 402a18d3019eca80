package controllers

import (
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/call"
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

func leavingFor(site string) *v1alpha1.VolumeMigration {
	return &v1alpha1.VolumeMigration{Name: "m", ID: "22222222-2222-4222-8222-222222222222", Site: site, FarName: "v"}
}

func TestAVolumeGrowsOnlyOnceItsMigrationIsGone(t *testing.T) {
	c := newCluster(t, "a")
	c.run()
	v := c.serving("a")
	c.EditStatus(t, v, func() { v.Status.Migration = leavingFor("dr") })
	c.Edit(t, v, func() { v.Spec.Size = resource.MustParse("2Gi") })
	c.awaitReason(v, v1alpha1.ConditionDegraded, "InSync") // of the new generation
	if v.Status.Size != 1<<30 {
		t.Fatalf("it grew to %d bytes", v.Status.Size)
	}
	c.EditStatus(t, v, func() { v.Status.Migration = nil })
	c.await(v, "grow", func() bool { return v.Status.Size == 2<<30 })
}

func TestAMigrationRefusesARollback(t *testing.T) {
	cp := &v1alpha1.VolumeCheckpoint{}
	cp.Status.Volumes = []v1alpha1.CheckpointVolume{{Name: "v", Size: 1 << 30}}
	cp.Status.Conditions = []metav1.Condition{plan.Condition(v1alpha1.ConditionReady, true, "Stored", "")}
	switched := leavingFor("dr")
	switched.Switched = true
	home := &v1alpha1.MigrationOrigin{Site: "home"}
	for _, test := range []struct {
		leaving *v1alpha1.VolumeMigration
		from    *v1alpha1.MigrationOrigin
		arrival v1alpha1.Arrival
		reason  string
	}{
		{leavingFor("dr"), nil, "", "Migrating"},
		{switched, nil, "", "Migrated"},
		{nil, home, "", "Migrating"},
		{nil, home, v1alpha1.ArrivalReceiving, "Migrating"},
		{nil, home, v1alpha1.ArrivalBorrowing, "Migrating"},
		// These get as far as the attachment, which stops them short of the agent.
		{nil, home, v1alpha1.ArrivalVerifying, "InUse"},
		{nil, home, v1alpha1.ArrivalArrived, "InUse"},
	} {
		v := &v1alpha1.ReplicatedVolume{Spec: v1alpha1.ReplicatedVolumeSpec{MigratedFrom: test.from}}
		v.Status.Size, v.Status.Migration, v.Status.Arrival = 1<<30, test.leaving, test.arrival
		v.Status.Attachments = []v1alpha1.Attachment{{Node: "a"}}
		if _, err := new(term).rollBack(t.Context(), v, cp, "v", "request"); call.Reason(err) != test.reason {
			t.Errorf("%+v: got %v", test, err)
		}
	}
}
