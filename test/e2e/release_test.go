package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/e2e/internal/lab"
)

// TestRelease uses nothing of Godwit's but a copy of dist. Run it with "make dist test-dist".
func TestRelease(t *testing.T) {
	version := strings.TrimPrefix(os.Getenv("VERSION"), "v")
	if version == "" {
		testenv.Missing(t, "needs the VERSION that make dist was given")
	}
	l := lab.Start(t)
	defer l.Diagnose()
	downloads, name := t.TempDir(), "godwit-"+version
	l.Must(os.CopyFS(downloads, os.DirFS(l.Source("dist"))))
	unpacked := filepath.Join(downloads, name+"-linux-"+runtime.GOARCH)
	run := func(cmd *exec.Cmd) string {
		t.Helper()
		cmd.Dir = downloads
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, output)
		}
		return string(output)
	}
	plugin := func(args ...string) string {
		t.Helper()
		cmd := l.Command("kubectl", append([]string{"godwit"}, args...)...)
		cmd.Env = append(cmd.Env, "PATH="+unpacked)
		return run(cmd)
	}
	run(exec.Command("sha256sum", "--check", "SHA256SUMS"))
	run(exec.Command("tar", "xzf", unpacked+".tar.gz"))

	l.BuildReleaseImages(unpacked, version)
	l.Install(filepath.Join(downloads, name+".tgz"), version)
	l.Eventually(l.RolledOut)
	if says := plugin("version"); !strings.Contains(says, version) {
		t.Errorf("godwit version says %q", says)
	}

	volume := l.NewVolume("released", ext4, "node-1", "node-2")
	pod := l.StartWriter(volume, "node-3")
	l.Verify(pod.Writer)
	if says := plugin("status", "--namespace", volume.Namespace); !strings.Contains(says, volume.Name) {
		t.Errorf("godwit status says %q", says)
	}
	l.KillContainer(lab.Agent, l.Current(volume).Status.Primary)
	l.Verify(pod.Writer)

	// The manifest has the sidecars, whose images are not here, so the API server only judges it.
	manifest := filepath.Join(downloads, name+".yaml")
	l.Kubectl("create", "namespace", "godwit-system")
	judged := l.Kubectl("apply", "--server-side", "--force-conflicts", "--dry-run=server", "--validate=strict", "--filename", manifest, "--output", "yaml")
	for _, want := range []string{"name: replicatedvolumes.storage.godwit.io", "kind: DaemonSet", "godwit:" + version} {
		if !strings.Contains(judged, want) {
			t.Errorf("the manifest lacks %q", want)
		}
	}
}
