package test

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const imageBytes = 32 * mib

// writeImage makes a file with holes, whose data begins and ends inside blocks.
func writeImage(t *testing.T) (path string, content []byte) {
	t.Helper()
	path, content = filepath.Join(t.TempDir(), "image.raw"), make([]byte, imageBytes)
	for _, extent := range [][2]int{{0, 512}, {mib + 512, 9*mib + 1536}, {20 * mib, 21 * mib}, {imageBytes - 512, imageBytes}} {
		rand.Read(content[extent[0]:extent[1]])
	}
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path, content
}

// The volumes start out full, so the image's holes must arrive as zeros.

func TestQemuImgConvertAndCompare(t *testing.T) {
	qemuImg := testenv.Tool(t, "qemu-img", "qemu-utils")
	c := rig.Shared(t)
	volume, _ := c.Filled("disk", imageBytes, 2)
	image, _ := writeImage(t)
	c.Run(qemuImg, "convert", "-n", "-f", "raw", "-O", "raw", image, c.URI(c.Outsiders(volume)[0], "disk"))
	for _, node := range c.Nodes() {
		c.Run(qemuImg, "compare", "-f", "raw", "-F", "raw", image, c.URI(node, "disk"))
	}
}

func TestNbdcopyInAndOut(t *testing.T) {
	nbdcopy := testenv.Tool(t, "nbdcopy", "libnbd-bin")
	c := rig.Shared(t)
	volume, _ := c.Filled("disk", imageBytes, 2)
	image, want := writeImage(t)
	c.Run(nbdcopy, "--connections=4", "--threads=4", "--flush", image, c.URI(volume.Status.Primary, "disk"))
	back := filepath.Join(t.TempDir(), "back.raw")
	c.Run(nbdcopy, "--connections=4", "--threads=4", c.URI(c.Outsiders(volume)[0], "disk"), back)
	got, err := os.ReadFile(back)
	c.Must(err)
	if !bytes.Equal(got, want) {
		t.Fatal("the image came back changed")
	}
}

func TestNbdinfoMapsDataAndHoles(t *testing.T) {
	nbdinfo := testenv.Tool(t, "nbdinfo", "libnbd-bin")
	c := rig.Shared(t)
	volume := c.Create(sandbox.NewVolume("disk", imageBytes, 2))
	disk := c.Open(volume.Status.Primary, "disk")
	_, err := disk.WriteAt(bytes.Repeat([]byte{1}, 8*mib), 4*mib)
	c.Must(err)
	c.Must(disk.Trim(6*mib, mib))
	c.Must(disk.WriteZeroes(10*mib, 2*mib))

	type extent struct{ Offset, Length, Type int64 }
	const data, holeOfZeros = 0, 3
	want := []extent{
		{0, 4 * mib, holeOfZeros},
		{4 * mib, 2 * mib, data},
		{6 * mib, mib, holeOfZeros},
		{7 * mib, 3 * mib, data},
		{10 * mib, 22 * mib, holeOfZeros},
	}
	for _, node := range c.Nodes() {
		var got []extent
		c.Must(json.Unmarshal([]byte(c.Run(nbdinfo, "--map", "--json", c.URI(node, "disk"))), &got))
		if !slices.Equal(got, want) {
			t.Errorf("%s maps the volume as %v, want %v", node, got, want)
		}
	}
	for _, feature := range []string{"flush", "fua", "trim", "zero", "multi-conn"} {
		c.Run(nbdinfo, "--can", feature, c.URI(volume.Status.Primary, "disk"))
	}
}

func TestFioVerifies(t *testing.T) {
	fio := testenv.Tool(t, "fio", "fio")
	c := rig.Shared(t)
	volume := c.Create(sandbox.NewVolume("disk", imageBytes, 2))
	var report struct {
		Jobs []struct {
			Jobname string
			Read    struct {
				Bytes int64 `json:"io_bytes"`
			}
		}
	}
	output := filepath.Join(t.TempDir(), "fio.json")
	// The jobs run at once. In the first, requests in flight share blocks.
	c.Run(fio, "--output-format=json", "--output="+output,
		"--ioengine=nbd", "--uri="+c.URI(c.Outsiders(volume)[0], "disk"),
		"--iodepth=32", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0",
		"--name=sectors", "--rw=randwrite", "--bs=512", "--offset=0", "--size=1m",
		"--name=blocks", "--rw=randwrite", "--bs=4k", "--offset=1m", "--size=7m", "--fsync=64",
		"--name=mixed", "--rw=randwrite", "--bsrange=512-128k", "--offset=8m", "--size=8m",
		"--name=large", "--rw=write", "--bs=1m", "--offset=16m", "--size=16m")
	content, err := os.ReadFile(output)
	c.Must(err)
	c.Must(json.Unmarshal(content[max(0, bytes.IndexByte(content, '{')):], &report))
	if len(report.Jobs) != 4 {
		t.Fatalf("fio ran %d jobs, want 4", len(report.Jobs))
	}
	for _, job := range report.Jobs {
		if job.Read.Bytes == 0 {
			t.Errorf("job %s verified nothing", job.Jobname)
		}
	}
}
