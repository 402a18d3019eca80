package e2e

import (
	"fmt"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
	"github.com/godwit-storage/godwit/test/internal/guest"
)

// vm is a guest that moves between node-1, which has a copy of its disk, and node-2, which has none.
type vm struct {
	t      *testing.T
	l      *lab.Lab
	image  guest.Image
	volume *lab.Volume
	qemu   *lab.QEMU
}

func testMigration(t *testing.T, l *lab.Lab) {
	v := &vm{t: t, l: l, image: l.GuestImage(), volume: l.NewVolume("vm", sharedBlock, "node-1", "node-3")}
	v.qemu = l.StartQEMU(v.image, v.volume, "node-1", false)
	l.Verify(v.qemu.Writer)

	v.migrate("node-2")
	v.migrate("node-1")
	v.cancel("node-2", "active")
	v.cancel("node-2", "pre-switchover")

	heal := l.Cut("node-3")
	degraded := func(v *lab.Volume) bool {
		return !sandbox.InSync(v, "node-3") && meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionDegraded)
	}
	l.Await(v.volume, degraded)
	t.Log("node-3 is cut off, and the volume is degraded")
	v.migrate("node-2")
	v.migrate("node-1")
	l.Await(v.volume, degraded)
	heal()
	l.Await(v.volume, sandbox.Healthy)

	last := l.Verify(v.qemu.Writer)
	v.qemu.Await("query-status", "running")
	t.Logf("the guest's longest wait for a write was %v", last.LongestWait.Round(time.Millisecond))
	v.qemu.Stop()
	l.Eventually(l.RolledOut)
	l.Succeeds(l.StartWriter(v.volume, "node-3").Writer, last)
}

// begin starts a migration. The target's device is published while the source writes.
func (v *vm) begin(node string, bytesPerSecond int, holdAtSwitch bool) *lab.QEMU {
	target := v.l.StartQEMU(v.image, v.volume, node, true)
	v.qemu.Execute("migrate-set-capabilities", fmt.Sprintf(`{"capabilities": [{"capability": "pause-before-switchover", "state": %t}]}`, holdAtSwitch))
	v.qemu.Execute("migrate-set-parameters", fmt.Sprintf(`{"max-bandwidth": %d}`, bytesPerSecond))
	v.qemu.Execute("migrate", fmt.Sprintf(`{"uri": %q}`, target.Incoming))
	return target
}

func (v *vm) migrate(node string) {
	target := v.begin(node, 1<<30, false)
	result := v.qemu.Await("query-migrate", "completed")
	target.Await("query-status", "running")
	v.qemu.Stop()
	v.qemu = target
	v.l.Verify(target.Writer)
	v.t.Logf("migrated to %s, with the guest stopped for %d ms", node, result.Downtime)
}

// cancel gives up a migration while it copies memory, or once the source has stopped for the switch.
func (v *vm) cancel(node, stage string) {
	bytesPerSecond := 1 << 30
	if stage == "active" {
		bytesPerSecond = 1 << 20
	}
	target := v.begin(node, bytesPerSecond, true)
	v.qemu.Await("query-migrate", stage)
	v.qemu.Execute("migrate_cancel", "{}")
	v.qemu.Await("query-migrate", "cancelled")
	v.qemu.Await("query-status", "running")
	target.Stop()
	v.l.Verify(v.qemu.Writer)
	v.t.Logf("cancelled a migration to %s at the stage %s", node, stage)
}
