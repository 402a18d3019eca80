package metrics

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// cache holds what a test puts in it.
type cache struct {
	client.Reader
	objects
	err error
}

func (c *cache) List(_ context.Context, list client.ObjectList, _ ...client.ListOption) error {
	switch l := list.(type) {
	case *v1alpha1.ReplicatedVolumeList:
		*l = c.volumes
	case *v1alpha1.VolumeCheckpointList:
		*l = c.checkpoints
	case *v1alpha1.CheckpointScheduleList:
		*l = c.schedules
	case *v1alpha1.WANMigrationList:
		*l = c.migrations
		return c.err
	}
	return nil
}

func leading(from client.Reader) *Cluster {
	c := &Cluster{}
	c.cache.Store(&from)
	return c
}

// scrape returns the lines that start with godwit_ and a prefix, less the former.
func scrape(c *Cluster, prefix string) (lines []string) {
	response := httptest.NewRecorder()
	c.Handler(slog.New(slog.DiscardHandler)).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if strings.HasPrefix(line, "godwit_"+prefix) && !strings.HasPrefix(line, "godwit_build_info") {
			lines = append(lines, strings.TrimSpace(strings.TrimPrefix(line, "godwit_")))
		}
	}
	return lines
}

func require(t *testing.T, c *Cluster, prefix string, want ...string) {
	t.Helper()
	if got := scrape(c, prefix); !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func named(name string) metav1.ObjectMeta { return metav1.ObjectMeta{Namespace: "ns", Name: name} }

func holding(types ...string) (conditions []metav1.Condition) {
	for _, kind := range types {
		conditions = append(conditions, metav1.Condition{Type: kind, Status: metav1.ConditionTrue})
	}
	return conditions
}

func withVolume() *cache {
	v := v1alpha1.ReplicatedVolume{ObjectMeta: named("v"), Spec: v1alpha1.ReplicatedVolumeSpec{Mirror: &v1alpha1.Mirror{Site: "dr"}}}
	v.Status.VolumeID = "new"
	c := &cache{}
	c.volumes.Items = append(c.volumes.Items, v)
	return c
}

func TestOnlyALeaderThatCanReadDescribesTheCluster(t *testing.T) {
	from := withVolume()
	c := leading(from)
	require(t, c, "controller", "controller_leader 1")
	from.err = errors.New("not started")
	require(t, c, "", "controller_leader 0")

	from.err = nil
	ended, end := context.WithCancel(t.Context())
	end()
	c.Lead(ended, from)
	c.NoteLag(client.ObjectKey{Namespace: "ns", Name: "v"}, time.Second, 1) // by a reconcile that ends late
	require(t, c, "", "controller_leader 0")
}

func TestALagIsServedWhileItsVolumeIsMirrored(t *testing.T) {
	from := withVolume()
	c := leading(from)
	c.NoteLag(client.ObjectKey{Namespace: "ns", Name: "v"}, 1500*time.Millisecond, 8192)
	require(t, c, "mirror", `mirror_lag_bytes{namespace="ns",volume="v"} 8192`, `mirror_lag_seconds{namespace="ns",volume="v"} 1.5`)
	from.volumes.Items[0].Spec.Mirror = nil
	require(t, c, "mirror")
	from.volumes.Items[0].DeletionTimestamp = new(metav1.Now())
	require(t, c, "", "controller_leader 1")
}

func TestTheLastCheckpointIsOneThatRestoresThisVolume(t *testing.T) {
	from := withVolume()
	for i, cp := range []struct {
		id         string
		conditions []string
	}{
		{"new", []string{"Taken", "Ready"}},
		{"new", []string{"Taken", "Ready"}},
		{"old", []string{"Taken", "Ready"}},
		{"new", []string{"Taken", "Ready", "Damaged"}},
		{"new", []string{"Taken", "Failed"}},
		{"new", []string{"Taken"}},
		{"new", nil},
	} {
		from.checkpoints.Items = append(from.checkpoints.Items, v1alpha1.VolumeCheckpoint{ObjectMeta: named("cp"), Status: v1alpha1.VolumeCheckpointStatus{
			TakenAt: new(metav1.NewMicroTime(time.Unix(int64(100+i), 0))), Conditions: holding(cp.conditions...),
			Volumes: []v1alpha1.CheckpointVolume{{Name: "v", VolumeID: cp.id}},
		}})
	}
	c := leading(from)
	require(t, c, "volume_last", `volume_last_checkpoint_timestamp_seconds{namespace="ns",volume="v"} 101`)
	require(t, c, "checkpoints",
		`checkpoints{namespace="ns",state="Damaged"} 1`, `checkpoints{namespace="ns",state="Failed"} 1`,
		`checkpoints{namespace="ns",state="Pending"} 1`, `checkpoints{namespace="ns",state="Pinned"} 0`,
		`checkpoints{namespace="ns",state="Ready"} 3`, `checkpoints{namespace="ns",state="Uploading"} 1`)
}

func TestSuspendedSchedulesAndDryRunsAreLeftOut(t *testing.T) {
	from := &cache{}
	schedule := v1alpha1.CheckpointSchedule{ObjectMeta: named("s"), Status: v1alpha1.CheckpointScheduleStatus{Conditions: holding("Ready")}}
	migration := v1alpha1.WANMigration{ObjectMeta: named("m"), Status: v1alpha1.WANMigrationStatus{
		Phase:    v1alpha1.MigrationConverging,
		Bytes:    v1alpha1.MigrationBytes{Logical: 100, Zero: 50, Deduplicated: 30, Sent: 20, Changed: 7, Wire: 15},
		Progress: v1alpha1.MigrationProgress{DoneBytes: 57, TotalBytes: 60},
	}}
	from.schedules.Items, from.migrations.Items = []v1alpha1.CheckpointSchedule{schedule}, []v1alpha1.WANMigration{migration}
	c := leading(from)
	require(t, c, "schedule", `schedule_condition{condition="Ready",namespace="ns",schedule="s"} 1`)
	var want []string
	for _, pair := range []string{"changed 7", "deduplicated 30", "left 3", "logical 100", "sent 20", "wire 15", "zero 50"} {
		kind, bytes, _ := strings.Cut(pair, " ")
		want = append(want, `migration_bytes{kind="`+kind+`",migration="m",namespace="ns"} `+bytes)
	}
	require(t, c, "migration_bytes", want...)
	from.schedules.Items[0].Spec.Suspend, from.migrations.Items[0].Spec.DryRun = true, true
	require(t, c, "", "controller_leader 1")
}
