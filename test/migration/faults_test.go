package migration

import (
	"errors"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// The guests are on a node that holds no copy, so they keep their devices through every fault.
const guestNode = "node-3"

// faultsInEveryPhase holds one migration in each phase, and puts them all through each fault.
func faultsInEveryPhase(t *testing.T, s *rig.Sites) {
	east, west := s.East, s.West
	var stops []func()
	start := func(name string, size, data int) *disk {
		d := newDisk(t, east, name, size, noise(data))
		stops = append(stops, d.guest(east, guestNode, 8*mib, 25*time.Millisecond))
		return d
	}
	copying, converging, fenced := start("copying", 16*mib, 16*mib), start("converging", 8*mib, mib), start("fenced", 8*mib, mib)
	borrowing, verifying, done := start("borrowing", 32*mib, mib), start("verifying", 8*mib, mib), start("done", 8*mib, mib)
	allowCommit := refuseCommit(east, "fenced")
	migrate(east, "copying", v1alpha1.WANMigrationSpec{BandwidthLimit: crawl})
	migrate(east, "converging", v1alpha1.WANMigrationSpec{HoldSwitch: true})
	// The far site has no node for a third copy.
	migrate(east, "verifying", v1alpha1.WANMigrationSpec{Replicas: 3})
	migrate(east, "done", v1alpha1.WANMigrationSpec{})
	outrun(east, borrowing)
	phases := map[string]v1alpha1.MigrationPhase{
		"copying": v1alpha1.MigrationCopying, "converging": v1alpha1.MigrationConverging, "fenced": v1alpha1.MigrationConverging,
		"borrowing": v1alpha1.MigrationPostCopy, "verifying": v1alpha1.MigrationVerifying, "done": v1alpha1.MigrationCompleted,
	}
	var fencedAt int64
	requirePhases := func() {
		for name, phase := range phases {
			await(east, name, in(phase))
		}
		for _, d := range []*disk{copying, converging} {
			d.progress(east)
			d.refusesWrites(west)
		}
		// What either site writes, the other reads: there is one volume.
		for _, d := range []*disk{borrowing, verifying, done} {
			d.progress(east)
			d.write(west, 0, noise(512))
			d.verify(east, mib/4)
			d.verify(west, mib/4)
		}
		if fenced.refusesWrites(west); fenced.writes.Load() != fencedAt {
			t.Fatal("the fenced volume took a write")
		}
	}
	amend(east, "fenced", `{"holdSwitch":false}`)
	east.Eventually(func() error {
		fencedAt = fenced.writes.Load()
		if time.Sleep(time.Second); fenced.writes.Load() != fencedAt || !strings.Contains(east.LogTails(20), "held by the test") {
			return errors.New("the volume is not fenced yet")
		}
		return nil
	})
	requirePhases()

	s.Cut()
	await(east, "converging", because("SiteUnreachable"))
	converging.progress(east)
	s.Restore()
	requirePhases()
	for _, c := range []*rig.Cluster{east, west} {
		// One of the two nodes leads each volume, so each loses its primary.
		for _, node := range []string{"node-1", "node-2"} {
			t.Log("killing", node, "of", c.Kubeconfig())
			c.Kill(node)
			requirePhases()
			c.Start(node)
			for name := range phases {
				c.Await(name, func(v *sandbox.Volume) bool { return len(v.Status.InSync) == 2 })
			}
		}
		c.Kill(sandbox.Controller, "node-1", "node-2")
		c.Start(sandbox.Controller, "node-1", "node-2")
		requirePhases()
	}

	allowCommit()
	amend(east, "copying", `{"bandwidthLimit":null}`)
	amend(east, "borrowing", `{"bandwidthLimit":null}`)
	amend(east, "converging", `{"holdSwitch":false}`)
	west.Patch("verifying", `{"spec":{"replicas":2}}`)
	disks := []*disk{copying, converging, fenced, borrowing, verifying, done}
	for i, d := range disks {
		await(east, d.name, completed)
		d.progress(east)
		stops[i]()
	}
	committedAcrossACut(t, s)
	east.Kill(east.Nodes()...)
	for _, d := range disks {
		d.verifyAll(west)
	}
}

// committedAcrossACut has the switch committed while the far site cannot hear of it.
func committedAcrossACut(t *testing.T, s *rig.Sites) {
	east, west := s.East, s.West
	d := newDisk(t, east, "committed", 4*mib, noise(mib))
	var m *migration
	// The link must go quiet so shortly before the fence that the source has not noticed.
	for migrate(east, d.name, v1alpha1.WANMigrationSpec{HoldSwitch: true}); m == nil || m.Status.SwitchedAt == nil; {
		amend(east, d.name, `{"holdSwitch":true}`)
		s.Restore()
		await(east, d.name, because("Held"))
		s.Cut()
		amend(east, d.name, `{"holdSwitch":false}`)
		m = await(east, d.name, func(m *migration) bool { return m.Status.SwitchedAt != nil || because("SiteUnreachable")(m) })
	}
	stop := d.guest(east, guestNode, 4*mib, 10*time.Millisecond)
	remove(east, d.name)
	for _, c := range []*rig.Cluster{east, west} {
		c.Kill(sandbox.Controller, "node-1", "node-2")
		c.Start(sandbox.Controller, "node-1", "node-2")
	}
	if d.refusesWrites(west); d.writes.Load() != 0 {
		t.Fatal("the source took a write after the switch")
	}
	s.Restore()
	d.progress(east)
	stop()
	west.Await(d.name, sandbox.Is(v1alpha1.ConditionArrived))
	d.verifyAll(west)
}

func closeNode(c *rig.Cluster, name string) {
	node := &v1alpha1.StorageNode{}
	node.Name = name
	c.Must(c.Client().Patch(c.Ctx, node, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"unschedulable":true}}`))))
}

// refuseCommit starts a migration that is held, and whose switch the API server lets be neither committed nor given up.
func refuseCommit(c *rig.Cluster, name string) (allow func()) {
	migrate(c, name, v1alpha1.WANMigrationSpec{HoldSwitch: true})
	api := c.Client()
	var binding *unstructured.Unstructured
	for _, manifest := range []string{
		`"kind":"ValidatingAdmissionPolicy","spec":{"matchConstraints":{"resourceRules":[{"apiGroups":["storage.godwit.io"],"apiVersions":["*"],
			"operations":["UPDATE"],"resources":["wanmigrations/status"],"resourceNames":["` + name + `"]}]},
			"validations":[{"expression":"!has(object.status.switchedAt) && !has(object.status.attempt)","message":"held by the test"}]}`,
		`"kind":"ValidatingAdmissionPolicyBinding","spec":{"policyName":"no-commit","validationActions":["Deny"]}`,
	} {
		binding = new(unstructured.Unstructured)
		c.Must(binding.UnmarshalJSON([]byte(`{"apiVersion":"admissionregistration.k8s.io/v1","metadata":{"name":"no-commit"},` + manifest + `}`)))
		c.Must(api.Create(c.Ctx, binding))
	}
	c.Eventually(func() error {
		trial := client.RawPatch(types.MergePatchType, []byte(`{"status":{"attempt":1}}`))
		if err := c.Client().Status().Patch(c.Ctx, &migration{ObjectMeta: named(name)}, trial, client.DryRunAll); err == nil || !strings.Contains(err.Error(), "held by the test") {
			return errors.Join(errors.New("the policy is not in force yet"), err)
		}
		return nil
	})
	return func() { c.Must(api.Delete(c.Ctx, binding)) }
}
