package e2e

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"
)

var withOperator = []string{"-a", "monitoring.coreos.com/v1/ServiceMonitor", "-a", "monitoring.coreos.com/v1/PrometheusRule"}

// rendered is the chart's documents by KIND/NAME.
type rendered map[string]string

func render(t *testing.T, args ...string) rendered {
	t.Helper()
	output, err := helm(t, append([]string{"template", "--set", "crds.install=false"}, args...)...)
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	all := rendered{}
	for document := range strings.SplitSeq(output, "\n---\n") {
		var object metav1.PartialObjectMetadata
		if err := yaml.Unmarshal([]byte(document), &object); err != nil {
			t.Fatal(err)
		}
		all[object.Kind+"/"+object.Name] = document
	}
	return all
}

func (r rendered) decode(t *testing.T, name string, into any) {
	t.Helper()
	if err := yaml.Unmarshal([]byte(r[name]), into); err != nil || r[name] == "" {
		t.Fatalf("%s is missing or invalid: %v", name, err)
	}
}

func TestChartMakesOnlyTheMonitoringThatIsWantedAndPossible(t *testing.T) {
	plain := render(t, withOperator...)
	for _, c := range []struct {
		values string
		apis   []string
		kinds  string
	}{
		{"", nil, "ConfigMap Service"},
		{"", withOperator, "ConfigMap PrometheusRule Service ServiceMonitor"},
		{",monitoring.serviceMonitors.enabled=false,monitoring.alerts.enabled=false,monitoring.dashboards.enabled=false", withOperator, "Service"},
	} {
		var added []string
		for name := range render(t, append([]string{"--set", "monitoring.enabled=true" + c.values}, c.apis...)...) {
			if kind, _, _ := strings.Cut(name, "/"); plain[name] == "" {
				added = append(added, kind)
			}
		}
		if slices.Sort(added); strings.Join(slices.Compact(added), " ") != c.kinds {
			t.Errorf("with %q and %v, monitoring adds %v", c.values, c.apis, added)
		}
	}
	if output, err := helm(t, "template", "--set", "monitoring.enabled=true,monitoring.alerts.disabled={GodwitPoolFull}"); err == nil || !strings.Contains(output, "GodwitPoolFilling") {
		t.Errorf("an alert that does not exist was disabled: %.300s", output)
	}
}

func TestChartLeadsPrometheusToThePorts(t *testing.T) {
	all := render(t, append([]string{"--set", "monitoring.enabled=true,agent.healthPort=9100"}, withOperator...)...)
	for component, workload := range map[string]string{"agent": "DaemonSet", "controller": "Deployment"} {
		var monitor struct {
			Spec struct {
				Selector  metav1.LabelSelector
				Endpoints []struct {
					Port        string
					HonorLabels bool
				}
			}
		}
		var service corev1.Service
		var pods struct {
			Spec struct{ Template corev1.PodTemplateSpec }
		}
		all.decode(t, "ServiceMonitor/godwit-"+component, &monitor)
		all.decode(t, "Service/godwit-"+component+"-metrics", &service)
		all.decode(t, workload+"/godwit-"+component, &pods)
		endpoint, port, pod := monitor.Spec.Endpoints[0], service.Spec.Ports[0], pods.Spec.Template
		if !labels.SelectorFromSet(monitor.Spec.Selector.MatchLabels).Matches(labels.Set(service.Labels)) || endpoint.Port != port.Name || !endpoint.HonorLabels {
			t.Errorf("%+v does not scrape %+v", monitor, service)
		}
		if !labels.SelectorFromSet(service.Spec.Selector).Matches(labels.Set(pod.Labels)) ||
			!slices.Contains(pod.Spec.Containers[0].Ports, corev1.ContainerPort{Name: port.TargetPort.StrVal, ContainerPort: port.Port}) {
			t.Errorf("%+v does not lead to the %s", service, component)
		}
	}
}

func TestChartCarriesTheRulesAndDashboardsAsTheyAre(t *testing.T) {
	const runbooks = "https://wiki.example.com/godwit%20runbooks?v=1"
	all := render(t, append([]string{
		"--set", "monitoring.enabled=true,monitoring.alerts.disabled={GodwitVolumeUnavailable}", "--set-literal", "monitoring.alerts.runbookURL=" + runbooks,
	}, withOperator...)...)
	file := func(name string) string {
		text, err := os.ReadFile("../../charts/godwit/monitoring/" + name)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	type rules struct {
		Groups []struct {
			Name  string
			Rules []any
		}
	}
	var got struct{ Spec rules }
	var want rules
	all.decode(t, "PrometheusRule/godwit", &got)
	all["file"] = strings.ReplaceAll(file("alerts.yaml"), "docs/runbooks.md", runbooks)
	all.decode(t, "file", &want)
	if want.Groups[0].Rules = want.Groups[0].Rules[1:]; !reflect.DeepEqual(got.Spec, want) {
		t.Errorf("got\n%v\nwant\n%v", got.Spec, want)
	}
	for _, name := range []string{"cluster", "volume", "protection"} {
		var dashboard corev1.ConfigMap
		all.decode(t, "ConfigMap/godwit-dashboard-"+name, &dashboard)
		if strings.TrimSpace(dashboard.Data["godwit-"+name+".json"]) != strings.TrimSpace(file("dashboards/"+name+".json")) || dashboard.Labels["grafana_dashboard"] != "1" {
			t.Errorf("the dashboard %s has changed on its way, or lacks the sidecar's label", name)
		}
	}
}
