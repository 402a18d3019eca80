package test

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

func TestSalvageWithEverythingDead(t *testing.T) {
	c := rig.Shared(t)
	godwit := func(code int, want string, args ...string) string {
		t.Helper()
		var stderr bytes.Buffer
		cmd := exec.CommandContext(c.Ctx, rig.Programs(t).Godwit, args...)
		cmd.Stderr = &stderr
		stdout, err := cmd.Output()
		if t.Logf("godwit %s\n%s%s", strings.Join(args, " "), stdout, &stderr); cmd.ProcessState.ExitCode() != code || !strings.Contains(string(stdout)+stderr.String(), want) {
			t.Fatalf("%v, want exit code %d and %q", err, code, want)
		}
		return string(stdout)
	}
	volume, model := c.Create(sandbox.NewVolume("disk", 64*mib, 2)), workload.NewModel(small)
	first, second := volume.Status.InSync[0].Node, volume.Status.InSync[1].Node
	c.Fill(first, "disk", model)
	c.StartLoad(first, "disk", model).Finish()
	c.Must(c.Open(first, "disk").Flush())
	c.Eventually(func() error {
		_, err := os.Stat(filepath.Join(c.CopyDir(volume, first), "label"))
		return err
	})
	image := filepath.Join(t.TempDir(), "disk.raw")
	verify := func() {
		t.Helper()
		file, err := os.Open(image)
		c.Must(err)
		defer file.Close()
		info, err := file.Stat()
		c.Must(errors.Join(err, model.Verify(file)))
		if stored := info.Sys().(*syscall.Stat_t).Blocks * 512; info.Size() != 64*mib || stored > 2*small {
			t.Fatalf("the image has %d bytes, and takes %d", info.Size(), stored)
		}
	}
	godwit(1, "a running agent has", "salvage", c.CopyDir(volume, first), image)

	c.Kill(c.Names()...)
	// The damage is done to a copy of the folder, so that the cluster can be lent again.
	damaged := filepath.Join(t.TempDir(), "taken out")
	c.Must(os.CopyFS(damaged, os.DirFS(c.CopyDir(volume, first))))
	contents := func() map[string][]byte {
		files := map[string][]byte{}
		c.Must(eachFile(c.CopyDir(volume, first), func(path string, content []byte) error {
			files[path] = content
			return nil
		}))
		return files
	}
	before := contents()
	godwit(0, "default/disk", "inspect", "--verify", c.DataDir(first), c.DataDir(second))
	godwit(2, "must not change", "salvage", c.DataDir(first), filepath.Join(c.DataDir(first), "disk.raw"))
	godwit(0, "Whole", "salvage", c.DataDir(first), image, "--volume", "default/disk")
	verify()
	godwit(1, "--force", "salvage", c.DataDir(first), image)
	if !reflect.DeepEqual(contents(), before) {
		t.Fatal("the copy has changed")
	}

	c.Must(eachFile(damaged, func(path string, content []byte) error {
		return os.WriteFile(path, bytes.ReplaceAll(content, model.Expected(100), make([]byte, workload.BlockSize)), 0o600)
	}))
	var report struct{ Ranges []map[string]any }
	c.Must(json.Unmarshal([]byte(godwit(3, "is not whole", "salvage", damaged, image, "--force", "-o", "json")), &report))
	if want := []map[string]any{{"offset": 409600.0, "length": 4096.0, "fault": "Lost"}}; !reflect.DeepEqual(report.Ranges, want) {
		t.Fatalf("ranges %v", report.Ranges)
	}
	godwit(0, "Whole", "salvage", damaged, c.DataDir(second), image, "--force")
	verify()

	c.Must(os.CopyFS(damaged+" again", os.DirFS(c.CopyDir(volume, first))))
	c.Must(os.Remove(filepath.Join(damaged+" again", "checkpoint")))
	godwit(3, "rebuilt from the records", "salvage", damaged+" again", image, "--force")
	verify()
}
