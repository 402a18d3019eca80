package nbd

import (
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/testenv"
)

// uri is relative to the folder in which run starts a tool.
const uri = "nbd+unix:///" + exportName + "?socket=s"

// run returns the tool's output with each run of white space made one space.
func (r *rig) run(tool string, args ...string) string {
	r.t.Helper()
	debianPackage := "libnbd-bin"
	if strings.HasPrefix(tool, "qemu") {
		debianPackage = "qemu-utils"
	}
	cmd := exec.CommandContext(r.t.Context(), testenv.Tool(r.t, tool, debianPackage), args...)
	cmd.Dir = filepath.Dir(r.path)
	out, err := cmd.CombinedOutput()
	if err != nil {
		r.t.Fatalf("%s %v: %v\n%s", tool, args, err, out)
	}
	return strings.Join(strings.Fields(string(out)), " ")
}

// writeImage makes a file named image, the size of the volume, with a hole in the middle.
func (r *rig) writeImage() []byte {
	image := make([]byte, r.Size())
	_, _ = rand.Read(image)
	clear(image[1<<20 : 3<<20])
	must(r.t, os.WriteFile(filepath.Join(filepath.Dir(r.path), "image"), image, 0o600))
	return image
}

func TestQemuIO(t *testing.T) {
	args := []string{"-f", "raw", "--discard=unmap", uri}
	for _, command := range []string{
		"write -P 1 0 1M", "write -f -P 2 100 1000", "write -z 64k 4k", "write -z -u -n 68k 4k", "discard 128k 64k", "flush",
		"read -P 1 0 100", "read -P 2 100 1000", "read -P 0 64k 8k", "read -P 0 128k 64k", "read -P 1 192k 832k",
	} {
		args = append(args, "-c", command)
	}
	start(t, 4<<20).run("qemu-io", args...)
}

func TestQemuImg(t *testing.T) {
	r := start(t, 8<<20)
	image := r.writeImage()
	r.run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", "image", uri)
	r.run("qemu-img", "compare", "-f", "raw", "-F", "raw", "image", uri)
	r.locked(func() { equal(t, bytes.Equal(r.data, image), true) })
}

func TestNbdcopy(t *testing.T) {
	r := start(t, 8<<20)
	image := r.writeImage()
	r.run("nbdcopy", "--connections=4", "--threads=4", "--flush", "image", uri)
	r.run("nbdcopy", uri, "copy")
	copied, err := os.ReadFile(filepath.Join(filepath.Dir(r.path), "copy"))
	must(t, err)
	equal(t, bytes.Equal(copied, image), true)
}

func TestNbdinfo(t *testing.T) {
	r := start(t, 1<<20)
	must(t, r.client().WriteFUA(bytes.Repeat([]byte{1}, 4096), 8192))
	equal(t, r.run("nbdinfo", "--map", uri), "0 8192 3 hole,zero 8192 4096 0 data 12288 1036288 3 hole,zero")

	list := r.run("nbdinfo", "--list", "nbd+unix://?socket=s")
	for _, want := range []string{
		`export="default/disk"`, "export-size: 1048576", "base:allocation", "is_read_only: false",
		"can_df: true", "can_fast_zero: true", "can_flush: true", "can_fua: true", "can_multi_conn: true", "can_trim: true",
		"can_zero: true", "block_size_minimum: 512", "block_size_preferred: 4096", "block_size_maximum: 33554432",
	} {
		if !strings.Contains(list, want) {
			t.Errorf("%q is missing from: %s", want, list)
		}
	}
}
