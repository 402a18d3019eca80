// Package vm tests Godwit under a real Linux guest. Run it with "make test-vm".
package vm

import (
	_ "embed"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/guest"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const volumeName = "root"

//go:embed testdata/write-files.sh
var writeFiles string

var diskTrouble = regexp.MustCompile(`I/O error|error, dev vd|EXT4-fs (error|warning)|JBD2: |Remounting filesystem read-only`)

func TestGuestSurvivesTheLossOfEachReplica(t *testing.T) {
	e2fsck := testenv.Tool(t, "e2fsck", "e2fsprogs")
	qemuImg := testenv.Tool(t, "qemu-img", "qemu-utils")
	image := guest.Build(t, guest.Config{
		KernelDir: filepath.Join(rig.Bin(t), "guest"),
		Modules:   []string{"ext4"},
		Programs:  []string{testenv.Tool(t, "mke2fs", "e2fsprogs")},
		Script:    writeFiles,
	})
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Capacity: "8Gi"}, Patience: 15 * time.Minute})
	volume := c.Create(sandbox.NewVolume(volumeName, 4<<30, 2))
	uri := c.URI(c.Outsiders(volume)[0], volumeName)

	vm := image.Boot(c.Ctx, t, uri)
	vm.Expect("guest: writing")
	progress := func() {
		t.Helper()
		vm.Send("progress")
		vm.Expect("guest: progressed")
	}
	var victim string
	for _, role := range []string{"primary", "backup"} {
		victim = killMidWrite(t, c, vm, role, progress)
		progress()
		t.Logf("the guest writes on, with %s as primary", c.AwaitOut(volumeName, victim).Status.Primary)
		c.Start(victim)
		c.Await(volumeName, sandbox.Healthy)
		t.Logf("%s is back in sync", victim)
	}
	progress()
	vm.Send("stop")
	t.Logf("%s files match their checksums after a remount", vm.Expect("guest: files verified: "))
	vm.Wait()
	for _, line := range vm.Console() {
		if diskTrouble.MatchString(line) {
			t.Errorf("the guest logged: %s", line)
		}
	}

	// The copy that caught up last is left alone, and must equal the other.
	reference, survivor := filepath.Join(t.TempDir(), "reference.raw"), filepath.Join(t.TempDir(), "survivor.raw")
	c.Run(qemuImg, "convert", "-f", "raw", "-O", "raw", uri, reference)
	for _, replica := range c.Await(volumeName, sandbox.Healthy).Status.Replicas {
		if replica.Node != victim {
			c.Kill(replica.Node)
		}
	}
	c.Run(qemuImg, "convert", "-f", "raw", "-O", "raw", uri, survivor)
	c.Run(qemuImg, "compare", "-f", "raw", "-F", "raw", reference, survivor)
	report := c.Run(e2fsck, "-fn", survivor)
	// With -n, e2fsck can decline a repair and still exit with 0.
	if strings.Contains(report, "? no") {
		t.Errorf("e2fsck would repair the file system:\n%s", report)
	}
	t.Logf("e2fsck -fn on what %s serves alone:\n%s", victim, report)
}

// killMidWrite freezes a member until the guest reports a write that is waiting
// for it, and then kills it. It returns the node.
func killMidWrite(t *testing.T, c *rig.Cluster, vm *guest.Guest, role string, progress func()) string {
	t.Helper()
	for {
		progress()
		before := c.Await(volumeName, sandbox.Healthy)
		victim := before.Status.Primary
		if role == "backup" {
			victim = sandbox.Backups(before)[0]
		}
		c.Must(c.Signal(victim, syscall.SIGSTOP))
		vm.Send("await-stall")
		writes := vm.Expect("guest: stalled with writes in flight: ")
		c.Kill(victim)
		// No write completes without a member until the membership has changed.
		if c.Get(volumeName).Status.Revision == before.Status.Revision {
			t.Logf("killed the %s, %s, with %s of the guest's writes waiting for it", role, victim, writes)
			return victim
		}
		t.Logf("%s may have been dropped before it was killed; trying again", victim)
		c.Start(victim)
	}
}
