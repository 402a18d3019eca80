package status

import (
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// Severity says whether a finding needs a person.
type Severity string

// The severities.
const (
	Problem Severity = "Problem"
	// Waiting passes by itself, or was asked for.
	Waiting Severity = "Waiting"
)

func (s Severity) rank() int { return slices.Index([]Severity{Waiting, Problem}, s) }

// Finding is a condition that is not well, and what to do about it.
type Finding struct {
	Severity  Severity `json:"severity"`
	Kind      string   `json:"kind"`
	Namespace string   `json:"namespace,omitempty"`
	Name      string   `json:"name"`
	Condition string   `json:"condition"`
	Reason    string   `json:"reason"`
	Message   string   `json:"message"`
	Advice    string   `json:"advice"`
	// Commands can be pasted into a POSIX shell. There is at least one.
	Commands []string `json:"commands"`
}

type judge struct {
	shell Shell
	// system is Godwit's own namespace.
	system string
}

// echoes are reasons that only point at another condition, which is reported instead.
var echoes = map[string]string{
	"NotPlaced":       v1alpha1.ConditionPlaced,
	"CopiesNotPlaced": v1alpha1.ConditionPlaced,
	"StatusLost":      v1alpha1.ConditionStatusLost,
	"NoSource":        v1alpha1.ConditionReady,
	"CopiesOutOfSync": v1alpha1.ConditionReady,
}

func isNot(kind string) func(metav1.Condition) bool {
	return func(c metav1.Condition) bool { return c.Type != kind }
}

func (j judge) findings(s subject) (findings []Finding) {
	bad := slices.DeleteFunc(slices.Clone(s.conditions), func(c metav1.Condition) bool { return !kubeapi.Bad(c) })
	has := func(kind string) bool {
		return slices.ContainsFunc(bad, func(c metav1.Condition) bool { return c.Type == kind })
	}
	if has(v1alpha1.ConditionFailed) {
		c := slices.DeleteFunc(bad, isNot(v1alpha1.ConditionFailed))[0]
		return []Finding{j.finding(s, c, failed)}
	}
	for _, c := range bad {
		repeated := slices.ContainsFunc(findings, func(f Finding) bool { return f.Reason == c.Reason })
		// A pin-only checkpoint is not meant to become Ready.
		if !repeated && !has(echoes[c.Reason]) && c.Reason != "PinOnly" {
			findings = append(findings, j.finding(s, c, adviceFor(s, c.Reason)))
		}
	}
	return findings
}

func (j judge) silentController() Finding {
	return j.finding(subject{kind: "Lease", namespace: j.system, name: kubeapi.ControllerLease}, metav1.Condition{
		Type: v1alpha1.ConditionReady, Reason: "ControllerSilent", Message: "No controller leads, so the rest of this report may be out of date.",
	}, controllerSilent)
}

func (j judge) finding(s subject, c metav1.Condition, a advice) Finding {
	f := Finding{Severity: a.severity, Kind: s.kind, Namespace: s.namespace, Name: s.name, Condition: c.Type, Reason: c.Reason, Message: c.Message, Advice: a.text}
	self := []string{strings.ToLower(s.kind) + "/" + s.name}
	if s.namespace != "" {
		self = append(self, "-n", s.namespace)
	}
	names := map[string]string{
		"name": s.name, "namespace": s.namespace, "system": j.system, "node": s.node, "stale": s.stale,
		"site": s.site, "repository": s.repository, "machine": s.machine,
	}
	for _, template := range a.commands {
		if words, ok := expand(template, self, names); ok {
			f.Commands = append(f.Commands, j.shell.Line(words...))
		}
	}
	if f.Commands == nil {
		words, _ := expand(describe, self, names)
		f.Commands = []string{j.shell.Line(words...)}
	}
	return f
}
