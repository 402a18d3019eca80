package test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// replaceInFiles overwrites every occurrence of old under dir, in place.
func replaceInFiles(dir string, old, with []byte) error {
	found := false
	err := eachFile(dir, func(path string, content []byte) error {
		for at := 0; ; at += len(old) {
			i := bytes.Index(content[at:], old)
			if i < 0 {
				return nil
			}
			at, found = at+i, true
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			_, err = file.WriteAt(with, int64(at))
			if err := errors.Join(err, file.Close()); err != nil {
				return err
			}
		}
	})
	if err == nil && !found {
		err = errors.New("no file in " + dir + " holds the bytes")
	}
	return err
}

func flipIn(dir string, block []byte) error {
	flipped := bytes.Clone(block)
	flipped[1000] ^= 0x10
	return replaceInFiles(dir, block, flipped)
}

// forge changes two blocks that were written together, and their checksums, so that
// the copy is sound and yet holds other data. A CRC is linear: the change to the second
// checksum cancels that to the first in every checksum that covers both.
func forge(dir string, first int, blocks [2][]byte) error {
	var sums, forgedSums []byte
	change := uint32(1)
	for i, block := range blocks {
		sum := func(data []byte) uint32 {
			return crc32.Checksum(append(binary.LittleEndian.AppendUint64(nil, uint64(first+i)), data...), crc32.MakeTable(crc32.Castagnoli))
		}
		last := len(block) - 4
		forged := binary.LittleEndian.AppendUint32(bytes.Clone(block[:last]), binary.LittleEndian.Uint32(block[last:])^change)
		if err := replaceInFiles(dir, block, forged); err != nil {
			return err
		}
		sums, forgedSums = binary.LittleEndian.AppendUint32(sums, sum(block)), binary.LittleEndian.AppendUint32(forgedSums, sum(forged))
		change = sum(block) ^ sum(forged)
	}
	return replaceInFiles(dir, sums, forgedSums)
}

func TestScrubAndVerify(t *testing.T) {
	// Only node-1 scrubs in the background, so what is planted elsewhere is left for verify.
	const eager, lazy = "node-1", "node-2"
	c := rig.New(t, rig.Config{Shape: sandbox.Shape{Nodes: 2}, Flags: map[string][]string{eager: {"--scrub-interval", "1s"}}})
	verify := func(name string, code int, lines ...string) {
		t.Helper()
		cmd := exec.CommandContext(c.Ctx, rig.Programs(t).Godwit, "verify", name, "--kubeconfig", filepath.Join(c.Dir(), "kubeconfig"))
		out, _ := cmd.CombinedOutput()
		t.Logf("godwit verify %s\n%s", name, out)
		missing := slices.ContainsFunc(lines, func(line string) bool { return !regexp.MustCompile(line).Match(out) })
		if cmd.ProcessState.ExitCode() != code || missing {
			t.Fatalf("it ended with %v, want status %d and %q", cmd.ProcessState, code, lines)
		}
	}
	verify("absent", 1, "has no volume")

	// The background scrub mends a backup.
	volume, model := c.Filled("quiet", small, 2)
	c.Kill(eager)
	c.Await("quiet", func(v *sandbox.Volume) bool { return v.Status.Primary == lazy && len(v.Status.InSync) == 1 })
	c.Must(flipIn(c.CopyDir(volume, eager), model.Expected(100)))
	c.Start(eager)
	c.Eventually(func() error {
		_, _, err := locate(c.CopyDir(volume, eager), model.Expected(100))
		return err
	})
	c.Await("quiet", func(v *sandbox.Volume) bool {
		return sandbox.Healthy(v) && slices.ContainsFunc(v.Status.Replicas, func(r v1alpha1.Replica) bool { return r.Node == eager && r.ScrubbedAt != nil })
	})

	// verify mends the primary, and finds copies equal while they are written.
	c.Must(flipIn(c.CopyDir(volume, lazy), model.Expected(200)))
	verify("quiet", 0, lazy+` +Mended +\S+ MiB +1 +0 +0`, eager+" +Equal")
	_, busyModel := c.Filled("busy", small, 2)
	load := c.StartLoad(eager, "busy", busyModel)
	verify("busy", 0, eager+" +Equal", lazy+" +Equal", "All 2 copies in sync are whole and equal")
	load.Finish()

	// One block is bad everywhere, and two others differ.
	c.Kill(eager)
	c.AwaitOut("quiet", eager)
	c.Must(forge(c.CopyDir(volume, eager), 8, [2][]byte{model.Expected(8), model.Expected(9)}))
	c.Must(errors.Join(flipIn(c.CopyDir(volume, eager), model.Expected(300)), flipIn(c.CopyDir(volume, lazy), model.Expected(300))))
	c.Start(eager)
	c.Await("quiet", func(v *sandbox.Volume) bool {
		return sandbox.Healthy(v) && condition(v1alpha1.ConditionDamaged, metav1.ConditionTrue)(v)
	})
	verify("quiet", 3, lazy+" +Unreadable", eager+" +Differs",
		lazy+" cannot read 4096 bytes at offset 1228800", eager+" differs from "+lazy+" in 8192 bytes at offset 32768")
	c.Eventually(func() error {
		events := c.Run(filepath.Join(rig.Bin(t), "kubectl"), "--kubeconfig", "kubeconfig", "get", "events", "--field-selector", "type=Warning")
		if !strings.Contains(events, "Unmendable") || !strings.Contains(events, "Differs") {
			return errors.New("the warnings are:\n" + events)
		}
		return nil
	})

	// Overwriting them puts it right.
	disk := c.Open(lazy, "quiet")
	defer disk.Close()
	c.Must(errors.Join(model.Write(disk, 8, 2), model.Write(disk, 300, 1)))
	verify("quiet", 0, eager+" +Equal", lazy+" +Equal")
	c.Await("quiet", condition(v1alpha1.ConditionDamaged, metav1.ConditionFalse))
	c.VerifyCopy(eager, "quiet", model)
}
