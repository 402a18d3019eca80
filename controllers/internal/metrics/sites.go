package metrics

import (
	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/series"
)

var (
	siteCondition  = series.Gauge("site_condition", "1 if a RemoteSite's condition is true, and otherwise 0.", "site", "condition")
	siteRoundTrip  = series.Gauge("site_round_trip_seconds", "The last round trip that was measured to a site.", "site")
	migrationPhase = series.Gauge("migration_phase", "Always 1. The label names a migration's phase.", "namespace", "migration", "phase")
	migrationBytes = series.Gauge("migration_bytes", "A migration's bytes by kind: logical, zero, deduplicated, sent, changed, wire, and left to send.", "namespace", "migration", "kind")
)

func describeSites(to series.Sink, sites []v1alpha1.RemoteSite) {
	for i := range sites {
		s := &sites[i]
		addConditions(to, siteCondition, s.Status.Conditions, s.Name)
		if s.Status.RoundTrip != nil {
			to.Add(siteRoundTrip, s.Status.RoundTrip.Seconds(), s.Name)
		}
	}
}

// describeMigrations leaves out dry runs, whose estimates would pass for savings.
func describeMigrations(to series.Sink, migrations []v1alpha1.WANMigration) {
	for i := range migrations {
		m := &migrations[i]
		if m.Spec.DryRun || m.Status.Phase == "" {
			continue
		}
		to.Add(migrationPhase, 1, m.Namespace, m.Name, string(m.Status.Phase))
		b, progress := m.Status.Bytes, m.Status.Progress
		for kind, bytes := range map[string]int64{
			"logical": b.Logical, "zero": b.Zero, "deduplicated": b.Deduplicated, "sent": b.Sent, "changed": b.Changed, "wire": b.Wire,
			"left": progress.TotalBytes - progress.DoneBytes,
		} {
			to.Add(migrationBytes, float64(bytes), m.Namespace, m.Name, kind)
		}
	}
}
