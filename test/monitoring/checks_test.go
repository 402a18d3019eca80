package monitoring

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

var (
	// variables stands in for Grafana.
	variables = strings.NewReplacer("$namespace", "default", "$volume", "db", "$__rate_interval", "10s")
	// fallback finds a query that would answer with no metric behind it.
	fallback    = regexp.MustCompile(`\b(vector|absent\w*|or)\b`)
	labelValues = regexp.MustCompile(`^label_values\((.+), (\w+)\)$`)
)

func checkDashboards(t *testing.T, p *prometheus) {
	paths, err := filepath.Glob("../../charts/godwit/monitoring/dashboards/*.json")
	must(t, err)
	queries := 0
	for _, path := range paths {
		var dashboard struct {
			Templating struct {
				List []struct{ Name, Type, Query string }
			}
			Panels []struct {
				Title, Type string
				Panels      []any
				Targets     []struct {
					Expr    string
					Instant bool
				}
			}
		}
		must(t, json.Unmarshal(read(t, path), &dashboard))
		for _, v := range dashboard.Templating.List {
			if parts := labelValues.FindStringSubmatch(variables.Replace(v.Query)); parts != nil {
				var values []string
				must(t, p.ask("label/"+parts[2]+"/values", url.Values{"match[]": {parts[1]}}, &values))
				if !slices.Contains(values, variables.Replace("$"+v.Name)) {
					t.Errorf("%s: $%s offers only %v", path, v.Name, values)
				}
			} else if v.Type != "datasource" {
				t.Errorf("%s: cannot try $%s", path, v.Name)
			}
		}
		for _, panel := range dashboard.Panels {
			if (panel.Type == "row") != (len(panel.Targets) == 0) || len(panel.Panels) > 0 {
				t.Errorf("%s: %q has no query, or hides other panels", path, panel.Title)
			}
			for _, target := range panel.Targets {
				if fallback.MatchString(target.Expr) || !selectors.MatchString(target.Expr) {
					t.Errorf("%s: %q could answer with no data: %s", path, panel.Title, target.Expr)
				}
				p.await(!target.Instant, variables.Replace(target.Expr))
				queries++
			}
		}
	}
	if t.Logf("%d queries of %d dashboards returned data", queries, len(paths)); queries == 0 {
		t.Error("found no dashboard")
	}
}

// checkNamesExist covers the queries in the runbooks too.
func checkNamesExist(t *testing.T, p *prometheus) {
	text := string(read(t, "../../docs/runbooks.md"))
	for _, a := range alerts(t) {
		text += "\n" + a.Expr
	}
	for _, found := range selectors.FindAllStringSubmatch(text, -1) {
		if numbers, err := p.query(found[1], false); len(numbers) == 0 {
			t.Errorf("there is no metric %s: %v", found[1], err)
		}
	}
	// Only real series show a rule whose two sides cannot be matched.
	var data struct {
		Groups []struct {
			Rules []struct{ Name, Health, LastError string }
		}
	}
	must(t, p.ask("rules", nil, &data))
	healthy := 0
	for _, group := range data.Groups {
		for _, rule := range group.Rules {
			if rule.Health == "ok" {
				healthy++
			}
		}
	}
	if healthy != len(alerts(t)) {
		t.Errorf("not every rule can be evaluated: %+v", data)
	}
}

func checkLint(t *testing.T, targets []target) {
	for _, x := range targets {
		text, err := fetch(t.Context(), x.address, "/metrics")
		must(t, err)
		promtool(t, string(text), "check", "metrics")
	}
}

func describeMetric(job, name, kind string, labels []string) string {
	return fmt.Sprintf("the %s's %s %s%v", job, kind, name, slices.Sorted(slices.Values(labels)))
}

var (
	tableRow = regexp.MustCompile("^\\| `(\\w+)` \\| (\\w+) \\|([^|]*)\\|")
	word     = regexp.MustCompile("`?\\w+")
)

func documented(t *testing.T) map[string]bool {
	all, job := map[string]bool{}, "agent"
	for line := range strings.Lines(string(read(t, "../../docs/monitoring.md"))) {
		if strings.HasPrefix(line, "### From the controllers") {
			job = "controller"
		}
		if cells := tableRow.FindStringSubmatch(line); cells != nil {
			var labels []string
			if job == "agent" {
				labels = append(labels, "node")
			}
			for _, label := range word.FindAllString(cells[3], -1) {
				if labels = append(labels, strings.Trim(label, "`")); label == "volume" {
					labels = append(labels, "namespace")
				}
			}
			all[describeMetric(job, "godwit_"+cells[1], cells[2], labels)] = true
		}
	}
	return all
}

var histogramPart = regexp.MustCompile(`_(bucket|sum|count)$`)

func exported(t *testing.T, p *prometheus) map[string]bool {
	var kinds map[string][]struct{ Type string }
	var series []map[string]string
	must(t, p.ask("metadata", nil, &kinds))
	must(t, p.ask("series", url.Values{"match[]": {`{__name__=~"godwit_.+"}`}}, &series))
	all := map[string]bool{}
	for _, labels := range series {
		job, name := labels["job"], histogramPart.ReplaceAllString(labels["__name__"], "")
		maps.DeleteFunc(labels, func(label, value string) bool {
			return slices.Contains([]string{"__name__", "job", "instance", "cluster", "le"}, label) || value == sandbox.Namespace
		})
		kind := "metric"
		if len(kinds[name]) > 0 {
			kind = kinds[name][0].Type
		}
		all[describeMetric(job, name, kind, slices.Collect(maps.Keys(labels)))] = true
	}
	return all
}

func checkTable(t *testing.T, p *prometheus) {
	want, got := documented(t), exported(t, p)
	for metric := range got {
		if !want[metric] {
			t.Errorf("docs/monitoring.md lacks %s", metric)
		}
	}
	for metric := range want {
		if !got[metric] {
			t.Errorf("docs/monitoring.md lists %s, which was never served", metric)
		}
	}
}
