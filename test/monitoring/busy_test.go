package monitoring

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/lockstepapi"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	block = 4096
	size  = 4 << 20
)

// stage is a cluster, east, that is linked to a small one, west, and a Prometheus that scrapes both.
type stage struct {
	*rig.Cluster
	*prometheus
	targets []target
}

func newStage(t *testing.T) *stage {
	testenv.Tool(t, "prometheus", "prometheus")
	programs, dir, s, standby := rig.Programs(t), t.TempDir(), &stage{}, freeAddress(t)
	rig.TakeTurn(t)
	var up errgroup.Group
	start := func(name string, nodes int) *rig.Cluster {
		flags := map[string][]string{}
		scrape := func(job, process, flag string) {
			address := freeAddress(t)
			flags[process], s.targets = []string{flag, address}, append(s.targets, target{name, job, address})
		}
		scrape("controller", sandbox.Controller, "--metrics-bind-address")
		for i := range nodes {
			scrape("agent", sandbox.NodeName(i+1), "--health-probe-bind-address")
		}
		box, err := sandbox.New(filepath.Join(dir, name), sandbox.Options{Programs: programs, Flags: flags})
		must(t, err)
		t.Cleanup(func() { must(t, box.Destroy()) })
		c := rig.Wrap(t, box, 6*time.Minute)
		up.Go(func() error { return c.Up(c.Ctx, sandbox.Shape{Nodes: nodes}) })
		return c
	}
	s.Cluster = start("east", 3)
	west := start("west", 1)
	s.targets = append(s.targets, target{"east", "controller", standby})
	s.prometheus = startPrometheus(t, s.targets)
	must(t, up.Wait())
	_, err := s.LinkTo(s.Ctx, west.Sandbox, relay.Shape{})
	must(t, err)
	background(t, programs.Godwit, "controller", "--kubeconfig", s.Kubeconfig(), "--namespace", sandbox.Namespace, "--metrics-bind-address", standby)
	return s
}

func named(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name}
}

func (s *stage) apply(object client.Object) { s.Must(s.Client().Create(s.Ctx, object)) }

func TestPrometheusSeesWhatABusyClusterDoes(t *testing.T) {
	s := newStage(t)
	db := sandbox.NewVolume("db", size, 2)
	db.Spec.Mirror = &v1alpha1.Mirror{Site: "west", Replicas: 1}
	db.Spec.IOLimits = v1alpha1.IOLimits{IOPS: 300, Bandwidth: new(resource.MustParse("64Mi"))}
	db = s.Create(db)
	model, guest := workload.NewModel(size), s.Outsiders(db)[0]
	s.Fill(guest, "db", model)
	load := s.StartLoad(guest, "db", model)
	s.failOver(db, load)

	// These go on under the load, and beside the stories that follow.
	s.Filled("moving", size, 1)
	s.Patch("moving", `{"spec":{"size":"16Mi"}}`)
	s.Await("moving", func(v *sandbox.Volume) bool { return v.Status.Size == 16<<20 })
	migration := &v1alpha1.WANMigration{ObjectMeta: named("move"), Spec: v1alpha1.WANMigrationSpec{
		Volumes: []string{"moving"}, Site: "west", MaxPause: &metav1.Duration{Duration: 2 * time.Second},
	}}
	checkpoint := sandbox.NewCheckpoint("before", "db")
	s.apply(migration)
	s.apply(checkpoint)
	s.apply(&v1alpha1.CheckpointSchedule{ObjectMeta: named("yearly"), Spec: v1alpha1.CheckpointScheduleSpec{Schedule: "@every 8760h", Template: checkpoint.Spec}})
	s.Must(s.Client().Patch(s.Ctx, &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: guest}},
		client.RawPatch(types.MergePatchType, []byte(`{"spec":{"overcommitPercent":300}}`))))
	s.runPair()
	s.sees(`godwit_volume_throttled_seconds_total{volume="db",node=%q} > 0 and godwit_volume_throttled_requests_total > 0`, guest)
	load.Finish()
	counted, pin := s.countAndDamage()

	s.sees(`godwit_volume_limit_requests_per_second{volume="db"} == 300`)
	s.sees(`godwit_replica_compacted_bytes_total{cluster="east",volume="db"} > 0`)
	s.await(true, `godwit_mirror_lag_bytes{cluster="east",volume="db"} > 0`)
	s.sees(`godwit_mirror_lag_bytes{cluster="east",volume="db"} == 0`)
	s.sees(`godwit_volume_condition{cluster="west",volume="db",condition="Mirrored"} == 1`)
	s.sees(`godwit_pool_promise_limit_bytes{node=%q} == 3 * 2^31`, guest)
	// Two copies each of db, pair and counted, and one of moving.
	s.sees(`sum(godwit_pool_promised_bytes{cluster="east"}) == %d`, 6*size+16<<20)
	s.sees(`count(godwit_certificate_expiry_timestamp_seconds - time() > 359 * 86400) == 4`)
	taken, err := s.AwaitCheckpoint(s.Ctx, "before", v1alpha1.ConditionReady)
	must(t, err)
	s.sees(`abs(godwit_volume_last_checkpoint_timestamp_seconds{volume="db"} - %d / 1000) < 0.01`, taken.Status.TakenAt.UnixMilli())
	s.sees(`godwit_checkpoints{namespace="default",state="Ready"} == 1`)
	s.sees(`godwit_migration_phase{migration="move",phase="Completed"}`)
	s.sees(`godwit_migration_bytes{migration="move",kind="zero"} == %d`, 16<<20-size)
	s.sees(`sum(godwit_migration_bytes{migration="move",kind=~"sent|deduplicated"}) == %d`, size)
	s.sees(`count(godwit_controller_leader{cluster="east"}) == 2 and sum(godwit_controller_leader{cluster="east"}) == 1`)
	s.sees(`count by (instance) ({__name__=~"godwit_.+",cluster="east"}) == 2 and on (instance) godwit_controller_leader == 0`)

	checkDashboards(t, s.prometheus)
	checkNamesExist(t, s.prometheus)
	checkTable(t, s.prometheus)
	checkLint(t, s.targets)

	for _, object := range []client.Object{pin, counted, checkpoint, migration} {
		s.Must(s.Client().Delete(s.Ctx, object))
	}
	for _, gone := range []string{`{volume="counted"}`, `{migration="move"}`, `godwit_checkpoints`, `godwit_volume_last_checkpoint_timestamp_seconds`} {
		// A target that is down has no series either.
		s.sees(`absent(%s) and on () min(up) == 1`, gone)
	}
}

func (s *stage) failOver(db *sandbox.Volume, load *rig.Load) {
	lost, heir := db.Status.Primary, sandbox.Backups(db)[0]
	s.sees(`godwit_replica_failovers_total{cluster="east",volume="db",node=%q} == 0`, heir)
	s.Kill(lost)
	load.Progress()
	s.sees(`godwit_replica_failovers_total{cluster="east",volume="db",node=%q} == 1`, heir)
	s.sees(`godwit_volume_primary{cluster="east",volume="db",node=%q}`, heir)
	s.sees(`godwit_volume_condition{cluster="east",volume="db",condition="Degraded"} == 1`)
	s.Start(lost)
	s.sees(`godwit_replica_catch_up_bytes_total{cluster="east",volume="db",node=%q} > 0`, lost)
	s.sees(`count(godwit_replica_state{cluster="east",volume="db",state="InSync"}) == 2`)
	// The guest's pause is in its histogram, and is no error.
	s.sees(`sum(godwit_volume_request_seconds_count{volume="db"}) > sum(godwit_volume_request_seconds_bucket{volume="db",le="0.1"})`)
	s.sees(`sum(godwit_volume_request_errors_total{volume="db"}) == 0`)
}

func (s *stage) runPair() {
	s.Create(sandbox.NewActiveActive("pair", size))
	primary, secondary := s.NewVM("node-1", "pair"), s.NewVM("node-2", "pair")
	s.Must(primary.Open(s.Ctx, lockstepapi.Opening{}))
	s.Must(secondary.Open(s.Ctx, lockstepapi.Opening{Secondary: true}))
	pair, err := sandbox.StartPair(s.Ctx, primary, secondary, 30*time.Second)
	s.Must(err)
	s.Eventually(func() error {
		disk, err := secondary.Dial(s.Ctx, "pair")
		if err == nil {
			s.Must(workload.NewModel(size).Write(disk, 0, 64))
		}
		return err
	})
	s.sees(`godwit_lockstep_buffer_bytes{volume="pair",node="node-2",buffer="svm"} >= %d`, 64*block)
	s.sees(`godwit_volume_request_bytes_total{volume="pair",node="node-2",op="write"} == %d`, 64*block)
	s.Must(pair.Checkpoint(s.Ctx))
	s.sees(`godwit_lockstep_checkpoint_seconds_count{cluster="east",node="node-2"} == 1`)
	s.sees(`sum(godwit_lockstep_buffer_bytes) == 0`)
}

// countAndDamage does to a volume only what can be counted exactly.
func (s *stage) countAndDamage() (*sandbox.Volume, *sandbox.Checkpoint) {
	v, model := s.Create(sandbox.NewVolume("counted", size, 2)), workload.NewModel(size)
	guest, primary, backup := s.Outsiders(v)[0], v.Status.Primary, sandbox.Backups(v)[0]
	disk := s.Open(guest, "counted")
	s.Must(errors.Join(model.Write(disk, 0, 100), disk.Trim(200*block, 10*block), disk.Flush()))
	pin := sandbox.NewCheckpoint("pin", "counted")
	pin.Spec.PinOnly = true
	s.apply(pin)
	_, err := s.AwaitCheckpoint(s.Ctx, "pin", v1alpha1.ConditionTaken)
	s.Must(err)
	s.Must(errors.Join(model.Write(disk, 0, 20), disk.Flush()))

	s.Must(damage(s.CopyDir(v, primary), model.Expected(50)))
	got := make([]byte, block)
	_, err = disk.ReadAt(got, 50*block)
	if s.Must(err); !bytes.Equal(got, model.Expected(50)) {
		s.Must(errors.New("a damaged block was served"))
	}
	s.Must(damage(s.CopyDir(v, backup), model.Expected(60)))
	s.apply(&v1alpha1.VolumeVerification{ObjectMeta: named("counted"), Spec: v1alpha1.VolumeVerificationSpec{Volume: "counted"}})

	for op, blocks := range map[string]int{"write": 120, "zero": 10, "read": 1} {
		s.sees(`godwit_volume_request_bytes_total{volume="counted",node=%q,op=%q} == %d`, guest, op, blocks*block)
	}
	s.sees(`godwit_volume_request_seconds_count{volume="counted",op="flush"} == 2`)
	s.sees(`count(godwit_replica_live_bytes{volume="counted"} == %d) == 2`, 120*block)
	s.sees(`count(godwit_replica_pinned_bytes{volume="counted"} == %d) == 2`, 20*block)
	s.sees(`count(godwit_replica_disk_bytes{volume="counted"} - godwit_replica_live_bytes - godwit_replica_garbage_bytes >= 0) == 2`)
	s.sees(`godwit_replica_checksum_errors_total{volume="counted",node=%q} > 0 and godwit_replica_repaired_blocks_total == 1`, primary)
	s.sees(`godwit_scrub_bad_blocks_total{cluster="east",node=%q} == 1 and godwit_scrub_mended_blocks_total == 1`, backup)
	// docs/monitoring.md states these.
	s.sees(`count({volume="counted",node=%q}) == 70`, guest)
	s.sees(`count({volume="counted",node=%q}) == 13`, backup)
	return v, pin
}

// damage flips a byte of a block, wherever the files of a copy have it.
func damage(dir string, content []byte) error {
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	for _, path := range paths {
		stored, _ := os.ReadFile(path) // upkeep may have removed it
		if at := bytes.Index(stored, content); at >= 0 {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			_, err = file.WriteAt([]byte{^content[1000]}, int64(at+1000))
			return errors.Join(err, file.Close())
		}
	}
	return errors.Join(errors.New("no file in "+dir+" holds the block"), err)
}
