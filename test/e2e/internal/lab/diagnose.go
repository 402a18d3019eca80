package lab

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/godwit-storage/godwit/test/e2e/internal/layout"
)

const logLines = 30

// kubeletTrouble matches a kubelet's errors on pods and their volumes, and its fatal ones.
var kubeletTrouble = regexp.MustCompile(`^F\d{4} |^E\d{4} .*(pod_workers|operation|csi_|reconciler|volume|run\.go)`)

// runtimePrefix is what containerd puts before each line of a container's output.
var runtimePrefix = regexp.MustCompile(`(?m)^\S+ std(out|err) F `)

// Diagnose, if the test has failed, prints the state of the cluster and the ends
// of the logs that were written meanwhile.
func (l *Lab) Diagnose() {
	if !l.t.Failed() || l.diagnosed {
		return
	}
	for _, query := range []string{
		"get nodes,pods,pvc,pdb -A -o wide",
		"get storagenodes",
		`get replicatedvolumes -A -o jsonpath={range.items[*]}{.metadata.name}{"\t"}{.status}{"\n"}{end}`,
		"get events -A --field-selector type=Warning,reason!=MissingClusterDNS,reason!=CgroupV1,reason!=Unhealthy --sort-by .metadata.creationTimestamp",
	} {
		output, _ := l.Command("kubectl", append(strings.Fields(query), "--request-timeout", "10s")...).CombinedOutput()
		l.t.Logf("kubectl %s\n%s", query, lastLines(output, nil))
	}
	show := func(path string, only *regexp.Regexp) {
		if info, err := os.Stat(path); err == nil && info.ModTime().After(l.start) {
			log, _ := os.ReadFile(path)
			l.t.Logf("%s\n%s", strings.TrimPrefix(path, l.dir.Path()+"/"), lastLines(log, only))
		}
	}
	for _, node := range layout.Nodes {
		show(l.dir.Log(node+"/kubelet"), kubeletTrouble)
		logs, _ := filepath.Glob(filepath.Join(l.dir.PodLogs(node), Namespace+"_*", "*", "*.log"))
		for _, log := range logs {
			show(log, nil)
		}
	}
}

func lastLines(text []byte, only *regexp.Regexp) string {
	lines := slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool { return only != nil && !only.MatchString(line) })
	return runtimePrefix.ReplaceAllString(strings.Join(lines[max(0, len(lines)-logLines):], "\n"), "")
}
