package test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/repository/s3/s3test"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// caller is a guest's application: curl, in a folder that holds its Secret.
type caller struct {
	*rig.Cluster
	t      *testing.T
	access *v1alpha1.CheckpointAccess
	dir    string
}

func newCaller(t *testing.T, c *rig.Cluster, name string, spec v1alpha1.CheckpointAccessSpec) *caller {
	g := &caller{c, t, &v1alpha1.CheckpointAccess{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: name}, Spec: spec}, t.TempDir()}
	c.Must(c.Client().Create(c.Ctx, g.access))
	g.mount()
	return g
}

func (g *caller) mount() {
	var secret corev1.Secret
	g.Eventually(func() error {
		return g.Client().Get(g.Ctx, client.ObjectKey{Namespace: metav1.NamespaceDefault, Name: g.access.Name + "-checkpoint"}, &secret)
	})
	for key, value := range secret.Data {
		g.Must(os.WriteFile(filepath.Join(g.dir, key), value, 0o600))
	}
}

func (g *caller) file(name string) string {
	content, err := os.ReadFile(filepath.Join(g.dir, name))
	g.Must(err)
	return string(content)
}

func (g *caller) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(g.Ctx, testenv.Tool(g.t, "curl", "curl"), append([]string{"-q", "--cacert", "ca.crt"}, args...)...)
	cmd.Dir, cmd.Env, cmd.Stderr = g.dir, []string{}, &bytes.Buffer{}
	return cmd
}

// curl makes the documented call.
func (g *caller) curl(args ...string) string {
	g.t.Helper()
	cmd := g.command(append([]string{"-K", "curlrc"}, args...)...)
	out, err := cmd.Output()
	if err != nil {
		g.t.Fatalf("%s: curl %v: %v\n%s", g.access.Name, args, err, cmd.Stderr)
	}
	return strings.TrimSpace(string(out))
}

// expect makes a call once, and requires the answer, with its headers, to match.
func (g *caller) expect(pattern string, args ...string) {
	g.t.Helper()
	if out := g.curl(append([]string{"--include", "--no-fail", "--retry", "0"}, args...)...); !regexp.MustCompile("(?s)^HTTP/1.1 " + pattern).MatchString(out) {
		g.t.Errorf("%s: curl %v: want %s, got\n%s", g.access.Name, args, pattern, out)
	}
}

func (g *caller) take(generation int) string {
	g.t.Helper()
	return g.curl("-d", fmt.Sprint("generation=", generation))
}

// awaitRestart waits until the portal and the status both give the restart point.
func (g *caller) awaitRestart(generation, next int64, guests ...string) {
	g.t.Helper()
	want := v1alpha1.RestartPoint{Generation: &generation, NextGeneration: &next}
	for _, guest := range guests {
		want.Checkpoints = append(want.Checkpoints, v1alpha1.GuestCheckpoint{Guest: guest, Checkpoint: fmt.Sprintf("sim.%d.%s", generation, guest)})
	}
	g.Eventually(func() error {
		var access v1alpha1.CheckpointAccess
		if err := g.Client().Get(g.Ctx, client.ObjectKeyFromObject(g.access), &access); err != nil || !reflect.DeepEqual(access.Status.Restart, want) {
			text, _ := json.Marshal(access.Status.Restart)
			return errors.Join(fmt.Errorf("want generation %d and next %d, and the status has %s", generation, next, text), err)
		}
		return nil
	})
	var told v1alpha1.RestartPoint
	answer := g.curl()
	if g.Must(json.Unmarshal([]byte(answer), &told)); !reflect.DeepEqual(told, want) {
		g.t.Errorf("the portal says %s", answer)
	}
}

func (g *caller) checkpoints() []v1alpha1.VolumeCheckpoint {
	var list v1alpha1.VolumeCheckpointList
	g.Must(g.Client().List(g.Ctx, &list, client.MatchingLabels{v1alpha1.GuestLabel: g.access.Name}))
	return list.Items
}

func (g *caller) awaitCheckpoints(want ...string) {
	g.t.Helper()
	g.Eventually(func() error {
		var names []string
		for _, checkpoint := range g.checkpoints() {
			names = append(names, checkpoint.Name)
		}
		if !slices.Equal(names, want) {
			return fmt.Errorf("%s has the checkpoints %v, and should have %v", g.access.Name, names, want)
		}
		return nil
	})
}

// startStandby runs a second controller, and returns the options that send curl to it.
func startStandby(t *testing.T, g *caller) []string {
	address, err := sandbox.FreeAddress()
	g.Must(err)
	url, _, _ := strings.Cut(g.file("url"), "/v1/")
	cmd := exec.Command(rig.Programs(t).Godwit, "controller", "--kubeconfig", filepath.Join(g.Dir(), "kubeconfig"), "--portal-bind-address", address, "--portal-url", url)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	g.Must(cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	options := []string{"--connect-to", "::" + address}
	g.curl(options...)
	return options
}

func TestGuestsAskForCheckpoints(t *testing.T) {
	testenv.Tool(t, "curl", "curl")
	shape := sandbox.Shape{Nodes: 2}
	c := rig.New(t, rig.Config{Shape: shape})
	bucket := s3test.New(t)
	bucket.Start()
	c.Must(c.AddBucket(c.Ctx, "bucket", bucket.Config()))
	_, model := c.Filled("a", mib, 1)
	c.Create(sandbox.NewVolume("b", mib, 1))

	t.Log("A call takes the guest's own volumes, and is answered once they are Taken.")
	lone := newCaller(t, c, "lone", v1alpha1.CheckpointAccessSpec{Volumes: []string{"a"}, MinIntervalSeconds: 3600})
	lone.expect("400.*only parameter", "-d", "volumes=b")
	lone.expect("400.*needs a job", "-d", "generation=1")
	name := lone.curl("-X", "POST")
	if taken := lone.checkpoints(); len(taken) != 1 || taken[0].Name != name || !slices.Equal(taken[0].Spec.Volumes, []string{"a"}) ||
		!meta.IsStatusConditionTrue(taken[0].Status.Conditions, v1alpha1.ConditionTaken) {
		t.Fatalf("the answer was %q, and the checkpoints are %+v", name, taken)
	}

	t.Log("Every replica holds it to its interval.")
	lone.expect(`429.*Retry-After: 3\d\d\d`, "-X", "POST")
	t.Run("standby", func(t *testing.T) {
		lone := &caller{c, t, lone.access, lone.dir}
		lone.expect(`429.*Retry-After: 3\d\d\d`, append(startStandby(t, lone), "-X", "POST")...)
	})

	t.Log("A VM's call takes its disks with no freeze, which for this stopped VM would say Application.")
	c.Eventually(func() error {
		_, err := c.Apply(c.Ctx, "testdata/guest-machine.yaml")
		return err
	})
	c.Await("b", condition(v1alpha1.ConditionClaimed, metav1.ConditionTrue))
	machine := newCaller(t, c, "machine", v1alpha1.CheckpointAccessSpec{VirtualMachine: "machine"})
	awaitStored(c, machine.curl("-X", "POST"))
	if s := machine.checkpoints()[0].Status; len(s.Volumes) != 1 || s.Volumes[0].Name != "b" || s.Machine == "" || s.Consistency != v1alpha1.CrashConsistent {
		t.Errorf("the VM's checkpoint has the status %+v", s)
	}

	member := func(c *rig.Cluster, name string) *caller {
		return newCaller(t, c, name, v1alpha1.CheckpointAccessSpec{
			Volumes: []string{name}, Repository: "bucket", Job: &v1alpha1.CheckpointJob{Name: "sim", Guests: 2}, Keep: 1, MinIntervalSeconds: 1,
		})
	}
	a, b := member(c, "a"), member(c, "b")
	t.Log("A token works only for its own object, and only while that and its Secret exist.")
	for _, token := range []string{lone.file("token"), ""} {
		if out, err := a.command("-si", "-H", "Authorization: Bearer "+token, "-d", "generation=1", a.file("url")).Output(); !bytes.HasPrefix(out, []byte("HTTP/1.1 401")) {
			t.Errorf("the token %q got %v:\n%s", token, err, out)
		}
	}
	lone.expect("200")
	c.Must(c.Client().Delete(c.Ctx, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: "lone-checkpoint"}}))
	c.Must(c.Client().Patch(c.Ctx, lone.access, client.RawPatch(types.MergePatchType, []byte(`{"spec":{"keep":1,"minIntervalSeconds":1}}`))))
	renewed := &caller{c, t, lone.access, t.TempDir()}
	renewed.mount()
	lone.expect("401")
	lone = renewed
	name = lone.curl("-X", "POST")
	lone.awaitCheckpoints(name)
	c.Must(c.Client().Delete(c.Ctx, lone.access))
	lone.expect("401")
	lone.awaitCheckpoints(name)

	t.Log("The Secret that was left behind is not taken for a new object's.")
	again := &v1alpha1.CheckpointAccess{ObjectMeta: metav1.ObjectMeta{Namespace: metav1.NamespaceDefault, Name: "lone"}, Spec: lone.access.Spec}
	c.Must(c.Client().Create(c.Ctx, again))
	c.Eventually(func() error {
		err := c.Client().Get(c.Ctx, client.ObjectKeyFromObject(again), again)
		if ready := meta.FindStatusCondition(again.Status.Conditions, v1alpha1.ConditionReady); ready == nil || ready.Reason != "SecretExists" {
			return errors.Join(fmt.Errorf("it has the condition %v", ready), err)
		}
		return nil
	})
	lone.expect("401")

	t.Log("A call that is given up leaves no checkpoint to be taken later.")
	primary := c.Get("b").Status.Primary
	c.Must(c.Signal(primary, syscall.SIGSTOP))
	impatient := b.command("-K", "curlrc", "-d", "generation=1")
	c.Must(impatient.Start())
	b.awaitCheckpoints("sim.1.b")
	_, _ = impatient.Process.Kill(), impatient.Wait()
	c.Eventually(func() error {
		if left := b.checkpoints(); len(left) > 0 && left[0].DeletionTimestamp == nil {
			return errors.New("the checkpoint was not withdrawn")
		}
		return nil
	})
	c.Must(c.Signal(primary, syscall.SIGCONT))
	b.awaitCheckpoints()

	t.Log("A generation counts once every guest has it, and repeating a call changes nothing.")
	a.expect("400.*give generation", "-X", "POST")
	a.expect("400.*whole number", "-d", "generation=-1")
	a.take(1)
	b.take(1)
	a.awaitRestart(1, 2, "a", "b")
	c.Fill("node-1", "a", model)
	first := a.take(2)
	awaitStored(c, first)
	uid := a.checkpoints()[1].UID
	a.expect("200.*"+first, "-d", "generation=2")
	a.expect("409.*only rise", "-d", "generation=0")
	b.awaitRestart(1, 3, "a", "b")
	if a.awaitCheckpoints("sim.1.a", "sim.2.a"); a.checkpoints()[1].UID != uid {
		t.Error("a repeated call took the checkpoint again")
	}
	b.take(2)
	b.awaitRestart(2, 3, "a", "b")
	a.awaitCheckpoints("sim.2.a")
	b.awaitCheckpoints("sim.2.b")

	t.Log("A guest that runs ahead is stopped, and the complete generation stays.")
	for generation := 3; generation <= 10; generation++ {
		awaitStored(c, a.take(generation))
	}
	a.expect("429.*Retry-After.*its limit", "-d", "generation=11")
	a.awaitRestart(2, 11, "a", "b")

	t.Log("A new cluster finds that generation in the bucket.")
	c.Kill(c.Names()...)
	c = rig.Another(t, rig.Config{Shape: shape})
	c.Must(c.AddBucket(c.Ctx, "bucket", bucket.Config()))
	a, b = member(c, "a"), member(c, "b")
	b.awaitRestart(2, 11, "a", "b")
	for _, guest := range []string{"a", "b"} {
		restored := sandbox.NewVolume(guest, mib, 1)
		restored.Spec.Source = &v1alpha1.VolumeSource{Checkpoint: "sim.2." + guest}
		c.Create(restored)
	}
	c.Verify("node-1", "a", model)
	b.expect("409.*go on with generation 11", "-d", "generation=3")
	b.take(11)
	a.take(11)
	a.awaitRestart(11, 12, "a", "b")

	t.Log("Its retention leaves alone what the first cluster took.")
	b.take(12)
	a.take(12)
	a.awaitCheckpoints("sim.10.a", "sim.12.a", "sim.2.a", "sim.3.a", "sim.4.a", "sim.5.a", "sim.6.a", "sim.7.a", "sim.8.a", "sim.9.a")
}
