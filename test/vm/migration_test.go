package vm

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/guest"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestGuestMovesToAnotherSite(t *testing.T) {
	e2fsck, qemuImg := testenv.Tool(t, "e2fsck", "e2fsprogs"), testenv.Tool(t, "qemu-img", "qemu-utils")
	image := guest.Build(t, guest.Config{
		KernelDir: filepath.Join(rig.Bin(t), "guest"),
		Modules:   []string{"ext4"},
		Programs:  []string{testenv.Tool(t, "mke2fs", "e2fsprogs")},
		Script:    writeFiles,
	})
	s := rig.NewSites(t, rig.Config{Shape: sandbox.Shape{Nodes: 2, Capacity: "8Gi"}, Patience: 15 * time.Minute}, relay.Shape{RoundTrip: 20 * time.Millisecond})
	east, west := s.East, s.West
	volume := east.Create(sandbox.NewVolume(volumeName, 4<<30, 2))

	first := image.BootMovable(east.Ctx, t, east.URI(sandbox.Backups(volume)[0], volumeName))
	first.Expect("guest: writing")
	progress := func(vm *guest.Movable) {
		t.Helper()
		vm.Send("progress")
		vm.Expect("guest: progressed")
	}
	progress(first)

	// Holding the switch makes sure that the guest changes what has been copied.
	m := &v1alpha1.WANMigration{
		ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: volumeName},
		Spec:       v1alpha1.WANMigrationSpec{Volumes: []string{volumeName}, Site: "west", HoldSwitch: true},
	}
	await := func(phase v1alpha1.MigrationPhase) {
		t.Helper()
		east.Eventually(func() error {
			if east.Must(east.Client().Get(east.Ctx, client.ObjectKeyFromObject(m), m)); m.Status.Phase == v1alpha1.MigrationFailed {
				t.Fatalf("the migration failed: %v", m.Status.Conditions)
			} else if m.Status.Phase != phase {
				return fmt.Errorf("the migration is %s, not %s: %v", m.Status.Phase, phase, m.Status.Conditions)
			}
			return nil
		})
	}
	east.Must(east.Client().Create(east.Ctx, m))
	await(v1alpha1.MigrationConverging)
	progress(first)
	east.Must(east.Client().Patch(east.Ctx, m, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"holdSwitch":false}}`))))
	await(v1alpha1.MigrationCompleted)
	t.Logf("the disk has moved: %+v", m.Status.Bytes)
	if bytes := m.Status.Bytes; bytes.Sent == 0 || bytes.Changed == 0 {
		t.Errorf("the guest wrote before and during the migration, which counts %+v", bytes)
	}
	// These files reach the disk only across the link.
	progress(first)

	uri := west.URI("node-1", volumeName)
	second := first.Migrate(uri)
	east.Kill(east.Names()...)
	progress(second)
	second.Send("stop")
	t.Logf("%s files match their checksums after a remount", second.Expect("guest: files verified: "))
	second.Wait()
	for _, line := range slices.Concat(first.Console(), second.Console()) {
		if diskTrouble.MatchString(line) {
			t.Errorf("the guest logged: %s", line)
		}
	}
	copied := filepath.Join(t.TempDir(), "disk.raw")
	west.Run(qemuImg, "convert", "-f", "raw", "-O", "raw", uri, copied)
	if report := west.Run(e2fsck, "-fn", copied); strings.Contains(report, "? no") {
		t.Errorf("e2fsck would repair the file system:\n%s", report)
	}
}
