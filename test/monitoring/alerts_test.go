// Package monitoring tries the chart's alerts and dashboards on a real Prometheus.
package monitoring

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/internal/testenv"
)

const (
	alertsFile     = "../../charts/godwit/monitoring/alerts.yaml"
	alertTestsFile = "testdata/alerts_test.yaml"
)

// selectors finds the metrics in an expression. The first group is the name.
var selectors = regexp.MustCompile(`(godwit_\w+)(\{[^}]*\})?`)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return text
}

type alert struct {
	Alert, Expr         string
	Labels, Annotations map[string]string
}

func alerts(t *testing.T) (all []alert) {
	t.Helper()
	var file struct{ Groups []struct{ Rules []alert } }
	must(t, yaml.Unmarshal(read(t, alertsFile), &file))
	for _, group := range file.Groups {
		all = append(all, group.Rules...)
	}
	if len(all) == 0 {
		t.Fatal("found no alerts")
	}
	return all
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, "promtool", "prometheus"), args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

func TestAlertsPassTheirUnitTests(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "rules", "--lint-fatal", alertsFile)
	promtool(t, "", "test", "rules", alertTestsFile)
}

func TestEveryAlertIsTestedFiringAndQuiet(t *testing.T) {
	var file struct {
		Tests []struct {
			Cases []struct {
				AlertName string
				Expected  []any `json:"exp_alerts"`
			} `json:"alert_rule_test"`
		}
	}
	must(t, yaml.Unmarshal(read(t, alertTestsFile), &file))
	fires, quiet := map[string]bool{}, map[string]bool{}
	for _, test := range file.Tests {
		for _, c := range test.Cases {
			fires[c.AlertName] = fires[c.AlertName] || len(c.Expected) > 0
			quiet[c.AlertName] = quiet[c.AlertName] || len(c.Expected) == 0
		}
	}
	for _, a := range alerts(t) {
		if !fires[a.Alert] || !quiet[a.Alert] {
			t.Errorf("%s needs a case in which it fires and one in which it does not, in %s", a.Alert, alertTestsFile)
		}
	}
}

func TestEveryAlertHasARunbook(t *testing.T) {
	var want, got []string
	entries := map[string]string{}
	for _, section := range strings.Split(string(read(t, "../../docs/runbooks.md")), "\n## ")[1:] {
		name, text, _ := strings.Cut(section, "\n")
		got, entries[name] = append(got, name), strings.ToLower(text)
	}
	for _, a := range alerts(t) {
		want = append(want, a.Alert)
		if link := "docs/runbooks.md#" + strings.ToLower(a.Alert); a.Annotations["runbook_url"] != link {
			t.Errorf("%s does not link to %s", a.Alert, link)
		}
		if text := entries[a.Alert]; !strings.Contains(text, "**"+a.Labels["severity"]+".**") || !strings.Contains(text, "**at risk:**") {
			t.Errorf("the runbook of %s must give its severity, %s, and what is at risk", a.Alert, a.Labels["severity"])
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the runbooks are for\n%v\nand the alerts are\n%v", got, want)
	}
}
