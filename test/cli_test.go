package test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"github.com/godwit-storage/godwit/internal/doctor"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/status"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// terminal is a shell with godwit, kubectl and the plugin on its path. Its kubeconfig
// also has the context tenant, of a user who has rights only in the namespace default.
type terminal struct {
	*rig.Cluster
	t   *testing.T
	dir string
}

func newTerminal(t *testing.T, c *rig.Cluster) terminal {
	term := terminal{c, t, t.TempDir()}
	for _, name := range []string{"godwit", "kubectl-godwit", "kubectl_complete-godwit"} {
		c.Must(os.Symlink(rig.Programs(t).Godwit, filepath.Join(term.dir, name)))
	}
	c.Must(os.Symlink(filepath.Join(rig.Bin(t), "kubectl"), filepath.Join(term.dir, "kubectl")))
	config, err := clientcmd.LoadFromFile(c.Kubeconfig())
	c.Must(err)
	admin := config.Contexts[config.CurrentContext]
	config.AuthInfos["tenant"] = &clientcmdapi.AuthInfo{Token: config.AuthInfos[admin.AuthInfo].Token, Impersonate: "tenant"}
	config.Contexts["tenant"] = &clientcmdapi.Context{Cluster: admin.Cluster, AuthInfo: "tenant"}
	c.Must(clientcmd.WriteToFile(*config, filepath.Join(term.dir, "kubeconfig")))
	term.run("kubectl create rolebinding tenant --clusterrole cluster-admin --user tenant", 0)
	return term
}

// try runs a line, and requires its exit code and that what it prints matches each pattern.
func (term terminal) try(line string, code int, patterns ...string) ([]byte, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(term.Ctx, "/bin/sh", "-c", line)
	cmd.Env = []string{"PATH=" + term.dir, "HOME=" + term.dir, "KUBECONFIG=" + filepath.Join(term.dir, "kubeconfig")}
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	output := stdout.String() + stderr.String()
	if cmd.ProcessState.ExitCode() != code || slices.ContainsFunc(patterns, func(p string) bool { return !regexp.MustCompile("(?m)" + p).MatchString(output) }) {
		return nil, errors.Join(err, fmt.Errorf("%s was to exit with %d and print %q:\n%s", line, code, patterns, output))
	}
	term.t.Logf("$ %s\n%s", line, output)
	return stdout.Bytes(), nil
}

func (term terminal) run(line string, code int, patterns ...string) []byte {
	term.t.Helper()
	stdout, err := term.try(line, code, patterns...)
	term.Must(err)
	return stdout
}

func (term terminal) await(line string, code int, patterns ...string) {
	term.t.Helper()
	term.Eventually(func() error {
		_, err := term.try(line, code, patterns...)
		return err
	})
}

func TestADayWithTheCLI(t *testing.T) {
	c := rig.Shared(t)
	term := newTerminal(t, c)
	_, model := c.Filled("ledger", 4*mib, 2)
	c.Filled("journal", mib, 1)

	term.await("godwit status ledger", 0, `^ledger +Healthy +4.0MiB +2/2 +node-\d`, `^node-\d +Backup +InSync`, `^node-\d +Ready +\S+B`)
	term.run("kubectl godwit --context tenant status journal -o wide", 0, `^journal +Healthy`, "may not list them: storagenodes, checkpointrepositories, remotesites")
	term.run("godwit --context tenant status -A", 1, "forbidden")
	term.run("godwit -n kube-system status ledger", 1, "namespace kube-system has no volume ledger")
	term.run("godwit status --context nowhere", 1, `"nowhere" does not exist`)
	term.run("kubectl godwit status -o xml", 2, "the formats are json, yaml, wide")
	term.run("kubectl godwit checkpoint --help", 0, `^  kubectl godwit checkpoint \[command\]`)
	term.run("godwit version", 0, `^Client: \S+`, `^Agents: \S+ \(3 nodes\)`)
	term.run("godwit mirror start ledger --site nowhere", 1, "no RemoteSite")

	term.run("godwit checkpoint create ledger absent", 1, "has no volume absent")
	term.run("godwit checkpoint create --vm absent", 1, "has no VM absent")
	term.run("godwit --context tenant checkpoint create ledger journal --name monday", 0, "is taken", "^volumecheckpoint/monday ready")
	term.run("godwit checkpoint list journal -A", 0, `^default +monday +Ready +journal,ledger +<none> +5.0MiB`)
	term.run("godwit checkpoint list ledger -o yaml", 0, "^kind: List", "^  kind: VolumeCheckpoint")
	term.run("kubectl __complete godwit restore mon", 0, "^monday$")
	term.run("kubectl __complete godwit --context tenant checkpoint create journal ''", 0, `\Aledger\n:4`)
	term.run("godwit __complete status --context te", 0, "^tenant$")
	term.run("godwit __complete -n kube-s", 0, "^kube-system$")

	monday := model.Clone()
	c.Fill("node-1", "ledger", model)
	term.run("godwit restore monday --to copy", 1, "--volume: journal, ledger")
	term.run("godwit --context tenant restore monday --to copy --volume ledger", 0, "^replicatedvolume/copy restored")
	c.Verify("node-1", "copy", monday)
	term.run("godwit restore monday", 1, "journal exists", "--prefix")
	term.run("godwit restore monday --in-place", 1, "journal, ledger since .* would be lost")
	term.run("kubectl get volumerestores", 0, "No resources")
	term.run("godwit restore monday --prefix drill-", 0, "^replicatedvolume/drill-journal restored", "^replicatedvolume/drill-ledger restored")
	c.Verify("node-2", "drill-ledger", monday)
	c.Verify("node-1", "ledger", model)
	term.run("godwit restore monday --in-place --accept-data-loss -o json", 0, `"reason": "Restored"`)
	c.Verify("node-1", "ledger", monday)
	term.run("kubectl delete volumerestores --all", 0)
	term.run("godwit checkpoint delete monday tuesday", 1, "has no checkpoint tuesday")
	term.run("godwit checkpoint delete monday tuesday --ignore-not-found", 0, "^volumecheckpoint/monday deleted")
	term.run("godwit checkpoint list ledger", 0, "No checkpoints found in namespace default")
	term.run("godwit checkpoint create ledger --name tuesday", 0)

	// A sandbox has no CSIDriver.
	term.run("godwit doctor", 3, `^OK +crds`, `^OK +controller`, `^OK +agents +3 of 3`, `^OK +certificates`, `^OK +versions`, `^Failed +csi-driver`, `^Warning +kubevirt`)
	term.run("godwit doctor --context tenant", 0, `^Skipped +agents`)
	strict := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{GenerateName: "strict-", Labels: map[string]string{"pod-security.kubernetes.io/enforce": "baseline"}}}
	c.Must(c.Client().Create(c.Ctx, strict))
	var diagnosis doctor.Report
	c.Must(json.Unmarshal(term.run("godwit doctor -o json -n "+strict.Name, 3, "enforces the level baseline"), &diagnosis))
	term.run(diagnosis.Findings[slices.IndexFunc(diagnosis.Findings, func(f doctor.Finding) bool { return f.Check == "pod-security" })].Mend, 0, "labeled")

	backup := sandbox.Backups(c.Await("ledger", sandbox.Healthy))[0]
	c.Kill(backup)
	term.await("godwit status ledger", 3, `^ledger +Degraded +\S+ +1/2`, `^Problem: replicatedvolume/ledger \(CopiesOutOfSync\)`, "^Problem: storagenode/"+backup)
	c.Must(c.Stop(sandbox.Controller))
	term.run("godwit restore tuesday --in-place --accept-data-loss --timeout 1s", 4, "is withdrawn")
	term.run("kubectl get volumerestores", 0, "No resources")
	var report status.Report
	c.Must(json.Unmarshal(term.run("kubectl godwit status ledger --context sandbox -o json", 3, "ControllerSilent", "--context=sandbox"), &report))
	for _, finding := range report.Findings {
		// The advice for what merely takes time is to watch it.
		if finding.Severity == status.Problem {
			term.run(finding.Commands[0], 0)
		}
	}
	c.Start(backup, sandbox.Controller)
	term.run("godwit checkpoint delete tuesday && kubectl delete rolebinding tenant", 0)
}
