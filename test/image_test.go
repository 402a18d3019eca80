package test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// workstation runs godwit as a user would: in a folder, with only KUBECONFIG set.
type workstation struct {
	*rig.Cluster
	t               *testing.T
	dir, kubeconfig string
}

func newWorkstation(t *testing.T, c *rig.Cluster) workstation {
	return workstation{c, t, t.TempDir(), filepath.Join(c.Dir(), "kubeconfig")}
}

func (w workstation) path(name string) string { return filepath.Join(w.dir, name) }

func (w workstation) command(stdin io.Reader, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(w.Ctx, rig.Programs(w.t).Godwit, args...)
	cmd.Dir, cmd.Env, cmd.Stdin, cmd.Stderr = w.dir, []string{"KUBECONFIG=" + w.kubeconfig}, stdin, &bytes.Buffer{}
	return cmd
}

func (w workstation) godwit(stdin io.Reader, args ...string) (stdout []byte, stderr string) {
	w.t.Helper()
	cmd := w.command(stdin, args...)
	stdout, err := cmd.Output()
	if err != nil {
		w.t.Fatalf("godwit %v: %v\n%s", args, err, cmd.Stderr)
	}
	return stdout, fmt.Sprint(cmd.Stderr)
}

func (w workstation) refused(words string, stdin io.Reader, args ...string) {
	w.t.Helper()
	cmd := w.command(stdin, args...)
	if err := cmd.Run(); err == nil || !strings.Contains(fmt.Sprint(cmd.Stderr), words) {
		w.t.Errorf("godwit %v: want a failure with %q, got %v\n%s", args, words, err, cmd.Stderr)
	}
}

// disk writes a sparse file with a MiB of noise at each of the offsets.
func (w workstation) disk(name string, size int64, offsets ...int64) {
	file, err := os.Create(w.path(name))
	w.Must(err)
	noise := rand.NewChaCha8([32]byte{name[0]})
	for _, offset := range offsets {
		_, err := io.CopyN(io.NewOffsetWriter(file, offset), noise, mib)
		w.Must(err)
	}
	w.Must(errors.Join(file.Truncate(size), file.Close()))
}

func (w workstation) read(name string) []byte {
	content, err := os.ReadFile(w.path(name))
	w.Must(err)
	return content
}

// same has qemu-img compare a file with another, or with an NBD export.
func (w workstation) same(name, other string) {
	w.t.Helper()
	w.Run(testenv.Tool(w.t, "qemu-img", "qemu-utils"), "compare", "-f", "raw", "-F", "raw", w.path(name), other)
}

func (w workstation) requireVolume(volume, file string, size int64) {
	w.t.Helper()
	v := w.Get(volume)
	if kubeapi.WantedSize(v) != size || len(v.Status.Attachments) > 0 {
		w.t.Errorf("%s has %d bytes for %d, and the attachments %v", volume, kubeapi.WantedSize(v), size, v.Status.Attachments)
	}
	w.same(file, w.URI(v.Status.Primary, volume))
}

func (w workstation) checkpoint(name string, volumes ...string) {
	w.t.Helper()
	w.Must(w.Client().Create(w.Ctx, sandbox.NewCheckpoint(name, volumes...)))
	awaitStored(w.Cluster, name)
}

func awaitStored(c *rig.Cluster, name string) {
	_, err := c.AwaitCheckpoint(c.Ctx, name, v1alpha1.ConditionReady)
	c.Must(err)
}

// tenant returns a workstation whose user has only the documented rights, in the default namespace.
func (w workstation) tenant() workstation {
	kubectl := func(words string, more ...string) string {
		return w.Run(filepath.Join(rig.Bin(w.t), "kubectl"), slices.Concat([]string{"--kubeconfig", w.kubeconfig}, strings.Fields(words), more)...)
	}
	kubectl("create serviceaccount tenant")
	kubectl("create role images --verb=create,get,patch,delete --resource=imagetransfers,replicatedvolumes")
	kubectl("create rolebinding images --role=images --serviceaccount=default:tenant")
	token := strings.TrimSpace(kubectl("create token tenant"))
	w.Must(os.WriteFile(w.path("kubeconfig"), []byte(kubectl("config view --raw --flatten")), 0o600))
	w.kubeconfig = w.path("kubeconfig")
	kubectl("config set-credentials tenant --token", token)
	kubectl("config set-context --current --user=tenant")
	return w
}

func TestImportAndExport(t *testing.T) {
	qemuImg, gzip := testenv.Tool(t, "qemu-img", "qemu-utils"), testenv.Tool(t, "gzip", "gzip")
	c := rig.Shared(t)
	w := newWorkstation(t, c).tenant()

	t.Log("A qcow2 image makes a volume of its size.")
	const wide = 40<<30 + 512
	w.disk("wide", wide, 0, 3*mib+512, 33<<30, wide-mib)
	c.Run(qemuImg, "convert", "-O", "qcow2", w.path("wide"), w.path("wide.qcow2"))
	if _, progress := w.godwit(nil, "import", "wide.qcow2", "wide"); !strings.Contains(progress, "Importing: 40.0 GiB of 40.0 GiB (100%)") {
		t.Errorf("the progress was:\n%s", progress)
	}
	w.requireVolume("wide", "wide", wide)

	t.Log("A pipe makes one too, padded to a sector.")
	w.disk("odd", 10*mib+1, 0, mib, 2*mib, 3*mib, 4*mib, 5*mib, 6*mib, 7*mib, 9*mib+1)
	c.Run(gzip, "-1k", w.path("odd"))
	packed := w.read("odd.gz")
	w.godwit(bytes.NewReader(packed), "import", "-", "odd")
	w.requireVolume("odd", "odd", 10*mib+512)

	t.Log("Bad input leaves a volume as it was, and no new one behind.")
	w.Must(os.WriteFile(w.path("cut.gz"), packed[:len(packed)-9], 0o600))
	w.disk("holes", 10*mib+512, 2*mib+4608)
	c.Run(qemuImg, "convert", "-O", "vdi", w.path("holes"), w.path("holes.img"))
	w.refused("truncated", nil, "import", "cut.gz", "odd")
	w.refused("its format is vdi", nil, "import", "holes.img", "odd")
	w.refused("too small", nil, "import", "wide", "odd")
	w.refused("forbidden", nil, "import", "holes", "odd", "-n", sandbox.Namespace)
	w.refused("the new volume was deleted", bytes.NewReader(w.read("cut.gz")), "import", "-", "cut")
	setAttached(c, "odd", true)
	w.refused("in use on node-1", nil, "import", "holes", "odd")
	setAttached(c, "odd", false)
	open := c.Open("node-2", "odd")
	w.Must(open.Flush())
	w.refused("in use on an NBD socket", nil, "import", "holes", "odd")
	w.Must(open.Close())
	w.requireVolume("odd", "odd", 10*mib+512)
	c.Eventually(func() error {
		if _, err := c.Volume(c.Ctx, "cut"); err == nil || client.IgnoreNotFound(err) != nil {
			return errors.Join(errors.New("the failed import left its volume"), err)
		}
		return nil
	})

	t.Log("An image's holes erase what the volume held.")
	w.checkpoint("both", "wide", "odd")
	w.godwit(nil, "import", "holes", "odd")
	w.requireVolume("odd", "holes", 10*mib+512)

	t.Log("An export is the checkpoint, sparse, and replaces a file only when told.")
	w.refused("--volume: ", nil, "export", "both", "out")
	w.refused("no such checkpoint", nil, "export", "absent", "out")
	w.godwit(nil, "export", "both", "out", "--volume", "wide")
	w.refused("--force", nil, "export", "both", "out", "--volume", "odd")
	w.same("wide", w.path("out"))
	var stat syscall.Stat_t
	if w.Must(syscall.Stat(w.path("out"), &stat)); stat.Size != wide || stat.Blocks*512 > 5*mib {
		t.Errorf("the export has %d bytes, and takes %d", stat.Size, stat.Blocks*512)
	}
	w.godwit(nil, "export", "both", "out", "--volume", "odd", "--force")
	padded := append(w.read("odd"), make([]byte, 511)...)
	if piped, _ := w.godwit(nil, "export", "both", "-", "--volume", "odd"); !bytes.Equal(piped, padded) || !bytes.Equal(w.read("out"), padded) {
		t.Error("the export differs from what was imported")
	}

	t.Log("An import has its volume alone, and outlasts its primary and the controller.")
	slow := w.command(nil, "import", "-", "odd")
	feed, err := slow.StdinPipe()
	w.Must(errors.Join(err, slow.Start()))
	_, err = feed.Write(padded[:9*mib])
	w.Must(err)
	held := c.Await("odd", func(v *sandbox.Volume) bool { return len(v.Status.Attachments) > 0 })
	pod := attachment.Request{Node: held.Status.Primary, AccessMode: v1alpha1.ReadWriteMany, Holders: []v1alpha1.Holder{attachment.Nameless("pod")}}
	if err := pod.Check(&held.Status, nil); !errors.Is(err, attachment.ErrInUse) {
		t.Errorf("a pod may attach during an import: %v", err)
	}
	w.refused("another import", nil, "import", "holes", "odd")
	c.Kill(held.Status.Primary, sandbox.Controller)
	_, err = feed.Write(padded[9*mib:])
	w.Must(errors.Join(err, feed.Close()))
	c.Start(sandbox.Controller)
	if err := slow.Wait(); err != nil {
		t.Fatalf("%v\n%s", err, slow.Stderr)
	}
	w.requireVolume("odd", "odd", 10*mib+512)

	t.Log("An export that cannot finish leaves no file.")
	c.Start(held.Status.Primary)
	for _, node := range c.Nodes() {
		w.Must(filepath.WalkDir(filepath.Join(c.DataDir(node), "checkpoints"), func(path string, _ fs.DirEntry, _ error) error {
			// Only a chunk of noise is that long.
			if content, _ := os.ReadFile(path); len(content) > 128<<10 {
				content[len(content)/2] ^= 1
				return os.WriteFile(path, content, 0o600)
			}
			return nil
		}))
	}
	w.refused("cannot be read", nil, "export", "both", "never", "--volume", "odd")
	c.Kill(sandbox.Controller)
	stuck := w.command(nil, "export", "both", "never", "--volume", "odd")
	w.Must(stuck.Start())
	var tickets v1alpha1.ImageTransferList
	awaitTickets := func(n int) {
		c.Eventually(func() error {
			if err := c.Client().List(c.Ctx, &tickets); err != nil || len(tickets.Items) != n {
				return errors.Join(fmt.Errorf("%d ImageTransfers for %d", len(tickets.Items), n), err)
			}
			return nil
		})
	}
	awaitTickets(1)
	w.Must(stuck.Process.Signal(os.Interrupt))
	failure := stuck.Wait()
	if left, _ := filepath.Glob(w.path("*.partial")); failure == nil || len(left) > 0 {
		t.Errorf("the export ended with %v, and left %v", failure, left)
	}
	if _, err := os.Stat(w.path("never")); err == nil {
		t.Error("the export left a file under its name")
	}

	t.Log("The ticket of an import that was killed expires, which frees the volume.")
	c.Start(sandbox.Controller)
	awaitTickets(0)
	killed := w.command(nil, "import", "-", "odd")
	stdin, err := killed.StdinPipe()
	w.Must(errors.Join(err, killed.Start()))
	_, err = stdin.Write(padded[:2*mib])
	w.Must(err)
	c.Await("odd", func(v *sandbox.Volume) bool { return len(v.Status.Attachments) > 0 })
	w.Must(killed.Process.Kill())
	_ = killed.Wait() // it was killed
	c.Eventually(func() error {
		awaitTickets(1)
		if tickets.Items[0].Status.URL == "" {
			return errors.New("the ticket is not granted")
		}
		tickets.Items[0].Status.ExpiresAt = new(metav1.Unix(1, 0))
		return c.Client().Status().Update(c.Ctx, &tickets.Items[0])
	})
	awaitTickets(0)
	w.requireVolume("odd", "odd", 10*mib+512)

	// The next test on this cluster must not meet the damage.
	damaged := sandbox.NewCheckpoint("both")
	c.Must(c.Client().Delete(c.Ctx, damaged))
	awaitDeleted(c, damaged)
}

// setAttached does to a volume's status what a publish or an unpublish on node-1 does.
func setAttached(c *rig.Cluster, name string, attached bool) {
	holder := attachment.Nameless("test")
	c.Eventually(func() error {
		before := c.Get(name)
		v := before.DeepCopy()
		if attached {
			attachment.Request{Node: "node-1", AccessMode: v1alpha1.ReadWriteMany, Holders: []v1alpha1.Holder{holder}}.Admit(&v.Status, nil)
		} else {
			attachment.Leave(&v.Status, "node-1", holder.UID)
		}
		return kubeapi.PatchStatus(c.Ctx, c.Client(), before, v)
	})
}
