package workflows

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// TestMigrate runs godwit migrate between two clusters. It plays KubeVirt's controller in both.
func TestMigrate(t *testing.T) {
	s := rig.NewSites(t, rig.Config{Shape: sandbox.Shape{Nodes: 2}, Patience: 3 * patience}, relay.Shape{})
	(&cluster{Cluster: s.East, t: t}).installKubeVirt()
	for _, test := range []struct {
		name string
		run  func(east, west *cluster)
	}{
		{"Volumes", testMigrateVolumes},
		{"AMachine", testMigrateMachine},
	} {
		t.Run(test.name, func(t *testing.T) {
			test.run(&cluster{Cluster: rig.Wrap(t, s.East.Sandbox, patience), t: t}, &cluster{Cluster: rig.Wrap(t, s.West.Sandbox, patience), t: t})
		})
	}
}

// command is a run of godwit migrate.
type command struct {
	*exec.Cmd
	t      *testing.T
	output bytes.Buffer
}

func (c *cluster) migrate(line string) *command {
	args := append([]string{"migrate", "--kubeconfig", c.Kubeconfig(), "--site", "west"}, strings.Fields(line)...)
	cmd := &command{Cmd: exec.CommandContext(c.Ctx, rig.Programs(c.t).Godwit, args...), t: c.t}
	cmd.Stdout, cmd.Stderr = &cmd.output, &cmd.output
	c.Must(cmd.Start())
	return cmd
}

// ends requires the command to succeed or fail, and its output to match each pattern.
func (c *command) ends(well bool, patterns ...string) {
	c.t.Helper()
	err := c.Wait()
	if (err == nil) != well || slices.ContainsFunc(patterns, func(p string) bool { return !regexp.MustCompile(p).Match(c.output.Bytes()) }) {
		c.t.Fatalf("%v ended with the error %v, and was to print %q:\n%s", c.Args[4:], err, patterns, &c.output)
	}
}

func (c *cluster) migrations() []v1alpha1.WANMigration {
	var list v1alpha1.WANMigrationList
	c.Must(c.Client().List(c.Ctx, &list))
	return list.Items
}

// awaitMigration waits until there is just one, whose condition Completed has the reason.
func (c *cluster) awaitMigration(reason string) {
	c.t.Helper()
	c.Eventually(func() error {
		all := c.migrations()
		if len(all) != 1 || !slices.ContainsFunc(all[0].Status.Conditions, func(c metav1.Condition) bool {
			return c.Type == v1alpha1.ConditionCompleted && c.Reason == reason
		}) {
			return fmt.Errorf("want one migration that is %s: %+v", reason, all)
		}
		return nil
	})
}

func (c *cluster) clearMigrations() {
	c.t.Helper()
	c.Must(c.Client().DeleteAllOf(c.Ctx, &v1alpha1.WANMigration{}, client.InNamespace(metav1.NamespaceDefault)))
	c.Eventually(func() error {
		if left := c.migrations(); len(left) > 0 {
			return fmt.Errorf("%s is still there: %v", left[0].Name, left[0].Status.Conditions)
		}
		return nil
	})
}

func (c *cluster) patchSite(name, spec string) {
	site := &v1alpha1.RemoteSite{ObjectMeta: metav1.ObjectMeta{Name: name}}
	c.Must(c.Client().Patch(c.Ctx, site, client.RawPatch(types.MergePatchType, []byte(`{"spec":`+spec+`}`))))
}

func testMigrateVolumes(east, west *cluster) {
	east.volumes("logs")
	_, model := east.Filled("data", 2*mib, 2)
	east.migrate("data typo").ends(false, "has no volume typo")
	east.migrate("data --max-pause 1h").ends(false, "maxPause must be")
	east.migrate("data logs --dry-run").ends(true, "Nothing was moved", `Size +3\.0 ?MiB`, `To send +2\.0 ?MiB`)
	west.Must(west.absent("data"))

	// The migration cannot end while the far site is down.
	west.Kill(sandbox.Controller)
	first := east.migrate("data logs --bandwidth-limit 64Ki --no-post-copy --max-pause 2s")
	east.awaitMigration("SiteUnreachable")
	east.Must(first.Process.Signal(os.Interrupt))
	first.ends(false, "Began the migration data-logs-", "run this command again")
	east.migrate("data logs --no-post-copy=false").ends(false, "cannot change")
	east.migrate("data logs --timeout 1s").ends(false, "not done after 1s")

	again := east.migrate("logs data --bandwidth-limit 0 --delete-source")
	west.Start(sandbox.Controller)
	again.ends(true, "Following the migration data-logs-", `Completed: .*\(100%\)`, "Migrated data, logs to west", `Sent +2\.0 ?MiB`, "Pause")
	all := east.migrations()
	if spec := all[0].Spec; len(all) != 1 || spec.BandwidthLimit != nil || spec.PostCopy != v1alpha1.PostCopyForbidden || spec.MaxPause.Seconds() != 2 {
		east.t.Errorf("got %+v", all)
	}
	west.Verify("node-1", "data", model)
	west.expect("logs", "logs")
	east.Eventually(func() error { return errors.Join(east.absent("data"), east.absent("logs")) })
	east.migrate("data logs").ends(true, "Migrated data, logs to west")
	east.migrate("data logs --quiet").ends(true, "^$")
	// That migration says nothing of a later volume of the same name.
	east.volumes("data")
	east.migrate("data logs").ends(false, "has no volume logs")
	east.migrate("data --dry-run").ends(false, "volume default/data exists there")
	east.clearMigrations()
}

// awaitStrategy waits for that of the VM db.
func (c *cluster) awaitStrategy(want string) {
	c.t.Helper()
	c.Eventually(func() error {
		if got := text(c.storedMachine("db"), "spec", "runStrategy"); got != want {
			return fmt.Errorf("the VM is %s, not %s", got, want)
		}
		return nil
	})
}

func testMigrateMachine(east, west *cluster) {
	const line = "--vm db --hand-over"
	east.provision("pvc-1", "root", 2)
	east.write("pvc-1", "root")
	east.volumes("persistent-state-for-db")
	east.create(`{apiVersion: kubevirt.io/v1, kind: VirtualMachine, metadata: {name: db}, spec: {runStrategy: Manual, template: {spec: {domain: {devices: {}},
		volumes: [{name: a, dataVolume: {name: root}}, {name: b, secret: {secretName: keys}}]}}}}`)
	vmi := east.instance("db", "{phase: Running}", "root")

	east.migrate(line+" --dry-run").ends(false, "set spec.allowVirtualMachines of RemoteSite east")
	west.patchSite("east", `{"allowVirtualMachines":true}`)
	east.clearMigrations()
	cancelled := east.migrate(line)
	east.awaitMigration("KubeVirtMissing")
	west.installKubeVirt()
	east.awaitMigration("NeedsMissing")
	east.awaitStrategy("Manual")
	west.Must(west.absent("root"))
	west.create("{apiVersion: v1, kind: Secret, metadata: {name: keys}}")

	// It is cancelled while the guest shuts down, and no controller runs.
	east.awaitStrategy("Halted")
	east.Kill(sandbox.Controller)
	east.Must(east.Client().Delete(east.Ctx, vmi))
	east.Must(east.Client().Delete(east.Ctx, &east.migrations()[0]))
	east.Start(sandbox.Controller)
	cancelled.ends(false, "was deleted")
	east.awaitStrategy("Always")
	vmi = east.instance("db", "{phase: Running}", "root")
	east.awaitStrategy("Manual")
	west.Eventually(func() error { return errors.Join(west.absent("root"), west.absent("persistent-state-for-db")) })

	handedOver := east.migrate(line + " --delete-source")
	east.awaitStrategy("Halted")
	east.write("pvc-1", "last words")
	east.Must(east.Client().Delete(east.Ctx, vmi))
	handedOver.ends(true, "Migrated the VM db to west", "has been created at site west")
	west.awaitStrategy("Always")
	west.instance("db", "{phase: Running}", "root")
	west.awaitStrategy("Manual")
	west.equal("the list of disks", text(west.storedMachine("db"), "spec", "template", "spec", "volumes"),
		"[map[name:a persistentVolumeClaim:map[claimName:root]] map[name:b secret:map[secretName:keys]]]")
	west.expect("root", "last words")
	west.expect("persistent-state-for-db", "persistent-state-for-db")
	var claim corev1.PersistentVolumeClaim
	west.Must(west.Client().Get(west.Ctx, key("root"), &claim))
	west.equal("the claim's access", fmt.Sprint(claim.Spec.AccessModes), "[ReadWriteOnce]")
	east.equal("the run strategy at the source", text(east.storedMachine("db"), "spec", "runStrategy"), "Halted")
	// A provisioned disk stays while the VM here names it.
	east.Eventually(func() error { return east.absent("persistent-state-for-db") })
	east.migrate(line).ends(true, "Following", "Migrated the VM db to west")
	if east.Get("pvc-1").DeletionTimestamp != nil {
		east.t.Error("the disk was deleted under its VM")
	}

	// That migration says nothing of a later VM of the same name.
	east.Must(east.Client().Delete(east.Ctx, east.storedMachine("db")))
	east.provision("pvc-2", "other", 2)
	east.machine("db", "other")
	east.Await("pvc-2", func(v *sandbox.Volume) bool { return len(v.Status.VirtualMachines) > 0 })
	east.migrate(line+" --timeout 1ms").ends(false, "Began the migration")
	east.Eventually(func() error {
		if v, err := east.Volume(east.Ctx, "pvc-1"); err != nil || v.DeletionTimestamp != nil {
			return client.IgnoreNotFound(err)
		}
		return errors.New("the disk outlives its VM")
	})
}
