package migration

import (
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestMigrations(t *testing.T) {
	s := rig.NewSites(t, rig.Config{Shape: sandbox.Shape{Nodes: 3}, Patience: 12 * time.Minute}, relay.Shape{BitsPerSecond: 200e6, RoundTrip: 10 * time.Millisecond})
	closeNode(s.East, guestNode)
	closeNode(s.West, guestNode)
	// The last leaves East's nodes dead.
	for _, story := range []func(*testing.T, *rig.Sites){switchTogether, dryRun, refusals, cancellation, resumption, postCopy, deduplication, faultsInEveryPhase} {
		story(t, s)
	}
}

// switchTogether moves two volumes under their guests, which then go on at either site.
func switchTogether(t *testing.T, s *rig.Sites) {
	repeated := noise(mib)
	a, b := newDisk(t, s.East, "a", 16*mib, slices.Concat(repeated, noise(mib), repeated)), newDisk(t, s.East, "b", 4*mib+512, noise(mib))
	stopA, stopB := a.guest(s.East, "node-1", mib, 10*time.Millisecond), b.guest(s.East, "node-2", 4*mib, 10*time.Millisecond)
	before := s.Sent(s.East) + s.Sent(s.West)
	migrate(s.East, "both", v1alpha1.WANMigrationSpec{Volumes: []string{"b", "a"}, PostCopy: v1alpha1.PostCopyForbidden, MaxPause: new(patient), DeleteSource: true})
	m := await(s.East, "both", completed)
	t.Logf("pause %v, bytes %+v", m.Status.Pause, m.Status.Bytes)
	if n := m.Status.Bytes; n.Logical != 20*mib+512 || n.Zero+n.Deduplicated+n.Sent != n.Logical || n.Sent < 3*mib || n.Wire < n.Sent || n.Wire > s.Sent(s.East)+s.Sent(s.West)-before {
		t.Errorf("the bytes do not add up: %+v", n)
	}
	if m.Status.DependsOnSource || m.Status.Pause == nil || m.Status.Progress.Percent != 100 {
		t.Errorf("the status is %+v", m.Status)
	}
	a.progress(s.East)
	b.progress(s.East)
	a.verifyAll(s.West)
	a.write(s.West, 8*mib, noise(block))
	a.verifyAll(s.East)
	s.East.Must(s.East.Client().Create(s.East.Ctx, sandbox.NewCheckpoint("stale", "a")))
	_, err := s.East.AwaitCheckpoint(s.East.Ctx, "stale", v1alpha1.ConditionTaken, "Migrated")
	s.East.Must(err)
	// This client has no handle once the link has broken, and still keeps its volume.
	idle := s.East.Open("node-2", "a")
	s.East.Must(idle.Flush())
	stopA()
	s.Reset()
	b.progress(s.East)
	stopB()
	awaitGone(s.East, &sandbox.Volume{ObjectMeta: named("b")})
	if s.East.Get("a").DeletionTimestamp != nil {
		t.Error("the source was deleted under its client")
	}
	idle.Close()
	for _, d := range []*disk{a, b} {
		awaitGone(s.East, &sandbox.Volume{ObjectMeta: named(d.name)})
		d.verifyAll(s.West)
		s.West.Await(d.name, sandbox.Is(v1alpha1.ConditionArrived))
		s.West.Must(s.West.Client().Get(s.West.Ctx, client.ObjectKey{Namespace: "default", Name: d.name}, &corev1.PersistentVolumeClaim{}))
	}
}

func dryRun(t *testing.T, s *rig.Sites) {
	repeated := noise(mib)
	newDisk(t, s.East, "counted", 8*mib, slices.Concat(repeated, repeated, noise(mib)))
	before := s.Sent(s.East)
	migrate(s.East, "counted", v1alpha1.WANMigrationSpec{DryRun: true})
	n := await(s.East, "counted", completed).Status.Bytes
	if n.Zero != 5*mib || n.Deduplicated != mib || n.Sent != 2*mib || n.Wire < 2*mib || n.Wire > 2*mib+mib/8 {
		t.Errorf("the dry run counted %+v", n)
	}
	if sent := s.Sent(s.East) - before; sent > mib/4 {
		t.Errorf("the dry run sent %d bytes", sent)
	}
	s.East.Await("counted", func(v *sandbox.Volume) bool { return v.Status.Migration == nil })
	if _, err := s.West.Volume(s.West.Ctx, "counted"); err == nil {
		t.Error("the dry run made a volume")
	}
}

func refusals(t *testing.T, s *rig.Sites) {
	theirs := newDisk(t, s.West, "taken", mib, noise(mib))
	ours := newDisk(t, s.East, "taken", mib, noise(mib))
	migrate(s.East, "taken", v1alpha1.WANMigrationSpec{})
	await(s.East, "taken", because("NameTaken"))
	migrate(s.East, "again", v1alpha1.WANMigrationSpec{Volumes: []string{"taken"}})
	await(s.East, "again", because("VolumeBusy"))
	s.East.Patch("taken", `{"spec":{"mirror":{"site":"west"}}}`)
	s.East.Await("taken", sandbox.Is(v1alpha1.ConditionMirrored, "Migrating"))
	remove(s.East, "taken")
	await(s.East, "again", because("Mirrored"))
	s.East.Patch("taken", `{"spec":{"mirror":null,"replicas":2,"mode":"ActiveActive"}}`)
	await(s.East, "again", because("ActiveActive"))
	remove(s.East, "again")
	theirs.verifyAll(s.West)

	// A migration that the far site does not admit can still be deleted.
	admit := func(namespaces string) {
		east := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: "east"}}
		s.West.Must(s.West.Client().Patch(s.West.Ctx, east, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"namespaces":`+namespaces+`}}`))))
	}
	newDisk(t, s.East, "barred", mib, nil)
	admit(`["other"]`)
	migrate(s.East, "barred", v1alpha1.WANMigrationSpec{})
	await(s.East, "barred", because("NamespaceNotAllowed"))
	remove(s.East, "barred")
	admit(`["default"]`)
	ours.verifyAll(s.East)
}

func remove(c *rig.Cluster, name string) {
	m := &migration{ObjectMeta: named(name)}
	c.Must(c.Client().Delete(c.Ctx, m))
	awaitGone(c, m)
}

func cancellation(t *testing.T, s *rig.Sites) {
	d := newDisk(t, s.East, "kept", 4*mib, noise(2*mib))
	stop := d.guest(s.East, "node-1", 4*mib, 10*time.Millisecond)
	defer stop()
	migrate(s.East, "kept", v1alpha1.WANMigrationSpec{HoldSwitch: true})
	await(s.East, "kept", because("Held"))
	d.refusesWrites(s.West)
	far := s.West.Get("kept")
	remove(s.East, "kept")
	awaitGone(s.West, far.DeepCopy())
	awaitGone(s.West, &corev1.PersistentVolumeClaim{ObjectMeta: named("kept")})
	s.West.Eventually(func() error { return s.West.Freed(far, s.West.Nodes()...) })
	if mark := s.East.Get("kept").Status.Migration; mark != nil {
		t.Errorf("the source is left with %+v", mark)
	}
	d.progress(s.East)
	d.verifyAll(s.East)
}

// resumption breaks the link in the middle of the first pass.
func resumption(t *testing.T, s *rig.Sites) {
	const size = 12 * mib
	d := newDisk(t, s.East, "resumed", size, noise(size))
	before := s.Sent(s.East)
	migrate(s.East, "resumed", v1alpha1.WANMigrationSpec{BandwidthLimit: quantity("4Mi")})
	await(s.East, "resumed", func(m *migration) bool { return m.Status.Progress.DoneBytes >= size/3 })
	s.Reset()
	await(s.East, "resumed", completed)
	if sent := s.Sent(s.East) - before; sent > size+size/4 {
		t.Errorf("%d bytes were sent for %d", sent, size)
	}
	d.verifyAll(s.West)
}

// outrun leaves a migration in post-copy, with the volume's upper half still at the source.
func outrun(c *rig.Cluster, d *disk) {
	migrate(c, d.name, v1alpha1.WANMigrationSpec{HoldSwitch: true})
	await(c, d.name, because("Held"))
	amend(c, d.name, `{"bandwidthLimit":"64Ki"}`)
	c.Await(d.name, func(v *sandbox.Volume) bool { return v.Status.Migration.BytesPerSecond != 0 })
	d.write(c, len(d.image)/2, noise(len(d.image)/2))
	amend(c, d.name, `{"holdSwitch":false}`)
	await(c, d.name, in(v1alpha1.MigrationPostCopy))
}

func postCopy(t *testing.T, s *rig.Sites) {
	d := newDisk(t, s.East, "busy", 16*mib, noise(mib))
	stop := d.guest(s.East, "node-2", 16*mib, 5*time.Millisecond)
	outrun(s.East, d)
	if !await(s.East, "busy", in(v1alpha1.MigrationPostCopy)).Status.DependsOnSource {
		t.Error("the status does not say that the far site depends on the source")
	}
	s.West.Must(s.West.Client().Create(s.West.Ctx, sandbox.NewCheckpoint("early", "busy")))
	_, err := s.West.AwaitCheckpoint(s.West.Ctx, "early", v1alpha1.ConditionTaken, "PostCopy")
	s.West.Must(err)
	d.write(s.West, 15*mib+512, noise(block))

	// Nothing takes the switch back, and the source's data stays for as long as it is needed.
	remove(s.East, "busy")
	d.progress(s.East)
	stop()
	source := s.East.Get("busy")
	s.East.Must(s.East.Client().Delete(s.East.Ctx, source))
	s.East.Await("busy", sandbox.Is(v1alpha1.ConditionDeletionBlocked))
	// The limit would take minutes over what these reads fetch.
	d.verifyAll(s.West)
	s.West.Await("busy", sandbox.Is(v1alpha1.ConditionArrived))
	awaitGone(s.East, source)
	d.verifyAll(s.West)
}
