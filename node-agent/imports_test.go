package nodeagent

import (
	"os/exec"
	"strings"
	"testing"
)

// The linter sees only direct imports, and Kubernetes can also come in through a shared package.
func TestOnlyTheAdapterDependsOnKubernetes(t *testing.T) {
	const adapter = "github.com/godwit-storage/godwit/node-agent/internal/kube"
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./internal/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	var dependents []string
	for line := range strings.Lines(string(listing)) {
		if name, deps, _ := strings.Cut(line, " "); strings.Contains(deps, "k8s.io/") {
			dependents = append(dependents, name)
		}
	}
	if len(dependents) != 1 || dependents[0] != adapter {
		t.Errorf("%q depend on Kubernetes, and only %s should", dependents, adapter)
	}
}
