package status

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// conditions reads words such as Ready=False/NoMember.
func conditions(text string) (list []metav1.Condition) {
	for word := range strings.FieldsSeq(text) {
		parts := strings.FieldsFunc(word, func(r rune) bool { return r == '=' || r == '/' })
		list = append(list, metav1.Condition{Type: parts[0], Status: metav1.ConditionStatus(parts[1]), Reason: parts[2]})
	}
	return list
}

func TestFindingsOfAVolume(t *testing.T) {
	away := v1alpha1.Replica{Node: "a", State: v1alpha1.ReplicaOffline}
	stale := v1alpha1.Replica{Node: "b", State: v1alpha1.ReplicaCatchingUp}
	half := v1alpha1.Replica{Node: "c", State: v1alpha1.ReplicaCatchingUp, Incomplete: true}
	for _, story := range []struct {
		conditions string
		copies     []v1alpha1.Replica
		state      string
		// want is each finding's severity, reason and last command.
		want string
	}{
		{"", nil, "Starting", ""},
		{"Ready=True/Serving Degraded=False/InSync Placed=True/Placed DiskFull=False/HasRoom", nil, "Healthy", ""},
		{"Ready=True/Serving Degraded=True/CopiesOutOfSync", []v1alpha1.Replica{stale}, "Degraded", "Waiting CopiesOutOfSync kubectl --context=east get replicatedvolume/db -n prod --watch"},
		{"Ready=True/Serving Degraded=True/CopiesOutOfSync", []v1alpha1.Replica{away}, "Degraded", "Problem CopiesOutOfSync kubectl --context=east describe storagenode/a"},
		{"Ready=False/NoMember Degraded=True/CopiesOutOfSync Placed=False/NoSource", []v1alpha1.Replica{away, half, stale}, "Unavailable",
			"Problem NoMember kubectl godwit --context=east promote db -n prod --node b"},
		{"Ready=False/NoMember", []v1alpha1.Replica{half}, "Unavailable", "Problem NoMember kubectl --context=east describe replicatedvolume/db -n prod"},
		{"Ready=False/NotPlaced Degraded=True/CopiesNotPlaced Placed=False/NoNodes", nil, "Unavailable", "Problem NoNodes kubectl godwit --context=east doctor"},
		{"Ready=True/Serving Damaged=True/Unmendable", nil, "Damaged", "Problem Unmendable kubectl godwit --context=east checkpoint list -n prod"},
		{"Ready=True/Serving Shiny=False/OfALaterRelease", nil, "Healthy", "Problem OfALaterRelease kubectl --context=east describe replicatedvolume/db -n prod"},
	} {
		v := &v1alpha1.ReplicatedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "prod", Name: "db"}}
		v.Status.Conditions, v.Status.Replicas = conditions(story.conditions), story.copies
		var got []string
		for _, f := range (judge{Shell{"kubectl godwit", []string{"--context=east"}}, "storage"}).findings(volumeSubject(v)) {
			got = append(got, string(f.Severity), f.Reason, f.Commands[len(f.Commands)-1])
		}
		if state := volumeState(v); strings.Join(got, " ") != story.want || state != story.state {
			t.Errorf("%s: got %s and %q, want %s and %q", story.conditions, state, got, story.state, story.want)
		}
	}
}

func TestAVolumeThatOnlyForwardsIsNotCalledHealthy(t *testing.T) {
	for switched, want := range map[bool]string{false: "Healthy", true: "Migrated"} {
		v := &v1alpha1.ReplicatedVolume{}
		v.Status.Conditions = conditions("Ready=True/Serving Degraded=False/InSync")
		v.Status.Migration = &v1alpha1.VolumeMigration{Switched: switched}
		if got := volumeState(v); got != want {
			t.Errorf("switched %v: the state is %s, want %s", switched, got, want)
		}
	}
}

func TestAFailureIsReportedOnceAndNeverAsWaiting(t *testing.T) {
	s := subject{kind: "VolumeRestore", namespace: "prod", name: "r", conditions: conditions("Completed=False/Starting Failed=True/Starting")}
	if got := (judge{}).findings(s); len(got) != 1 || got[0].Severity != Problem || got[0].Condition != v1alpha1.ConditionFailed {
		t.Errorf("got %+v", got)
	}
}

func TestEveryCommandIsWholeAndDiscardsNothing(t *testing.T) {
	s := subject{kind: volumeKind, namespace: "prod", name: "db", site: "dr", repository: "r", machine: "m", node: "a", stale: "b"}
	seen := map[string]bool{}
	for _, entry := range manual {
		for reason := range strings.FieldsSeq(entry.reasons) {
			if seen[reason] {
				t.Errorf("%s has two entries", reason)
			}
			seen[reason] = true
		}
		commands := judge{Shell{Godwit: "godwit"}, "storage"}.finding(s, metav1.Condition{}, entry.advice).Commands
		if len(commands) != len(entry.commands) {
			t.Errorf("%s: of %q only %q could be filled in", entry.reasons, entry.commands, commands)
		}
		for _, word := range strings.Fields(strings.Join(commands, " ")) {
			if slices.Contains([]string{"delete", "--force", "--accept-data-loss"}, word) {
				t.Errorf("%s: %q may discard data", entry.reasons, commands)
			}
		}
	}
}

func TestAShellReadsNamesBackAsTheyWere(t *testing.T) {
	words := []string{"it's", "a b", "$(echo no)", `{"spec":null}`, "", "*", "~", "a;b"}
	out, err := exec.Command("sh", "-c", Shell{}.Line(append([]string{"printf", "%s|"}, words...)...)).Output()
	if want := strings.Join(words, "|") + "|"; err != nil || string(out) != want {
		t.Errorf("got %q and %v, want %q", out, err, want)
	}
}
