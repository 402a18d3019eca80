package main

import (
	"fmt"
	"io"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/follow"
)

// workingPhases are also the reasons of a migration that waits for nothing.
var workingPhases = []v1alpha1.MigrationPhase{
	v1alpha1.MigrationCopying, v1alpha1.MigrationConverging, v1alpha1.MigrationSwitching, v1alpha1.MigrationPostCopy, v1alpha1.MigrationVerifying,
}

// showMigration returns what draws m as it stands, and says once what it waits for.
func showMigration(p *progress, m *v1alpha1.WANMigration) func(trouble error) {
	draw, tell := p.phases(), follow.News(p.note)
	return func(trouble error) {
		news := ""
		switch c := meta.FindStatusCondition(m.Status.Conditions, v1alpha1.ConditionCompleted); {
		case trouble != nil:
			news = fmt.Sprintf("The migration cannot be read for now, and is not cancelled: %v", trouble)
		case c == nil || c.Status == metav1.ConditionTrue || meta.IsStatusConditionTrue(m.Status.Conditions, v1alpha1.ConditionFailed):
		case !slices.Contains(workingPhases, v1alpha1.MigrationPhase(c.Reason)):
			news = c.Message
		}
		tell(news, nil)
		if progress := m.Status.Progress; m.Status.StartedAt != nil && trouble == nil {
			remark := ""
			if progress.SecondsLeft != nil && *progress.SecondsLeft > 0 {
				remark = fmt.Sprintf(", %v left", time.Duration(*progress.SecondsLeft)*time.Second)
			}
			if m.Status.DependsOnSource {
				remark += "; keep this site up"
			}
			draw(string(m.Status.Phase), progress.DoneBytes, progress.TotalBytes, remark)
		}
	}
}

func summarise(out io.Writer, m *v1alpha1.WANMigration) {
	status, bytes := m.Status, m.Status.Bytes
	row := func(name, value string) { fmt.Fprintf(out, "  %-18s %s\n", name, value) }
	sent, wire := "Sent", "On the wire"
	if m.Spec.DryRun {
		sent, wire = "To send", "On the wire, about"
		fmt.Fprintf(out, "A migration of %s to %s would come to this. Nothing was moved.\n", subjectOf(m.Spec), m.Spec.Site)
	} else {
		fmt.Fprintf(out, "Migrated %s to %s.\n", subjectOf(m.Spec), m.Spec.Site)
	}
	row("Size", inUnits(bytes.Logical))
	row("Zero", inUnits(bytes.Zero))
	row("Deduplicated", inUnits(bytes.Deduplicated))
	row(sent, inUnits(bytes.Sent))
	if !m.Spec.DryRun {
		row("Changed meanwhile", inUnits(bytes.Changed))
	}
	row(wire, inUnits(bytes.Wire))
	if status.Pause != nil {
		row("Pause", status.Pause.Round(time.Millisecond).String())
	}
	if !m.Spec.DryRun && status.StartedAt != nil && status.CompletedAt != nil {
		row("Time", status.CompletedAt.Sub(status.StartedAt.Time).String())
	}
	if ready := meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionMachineReady); ready != nil {
		row("The VM", ready.Message)
	}
	switch {
	case m.Spec.DryRun:
	case m.Spec.DeleteSource:
		fmt.Fprintln(out, "The volumes here are deleted once nothing uses them.")
	default:
		fmt.Fprintln(out, "The volumes here are kept, and take no more writes of their own. Delete them once nothing uses them.")
	}
}
