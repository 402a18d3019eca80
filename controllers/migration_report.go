package controllers

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
)

var migrationBytes = func() *prometheus.GaugeVec {
	gauge := prometheus.NewGaugeVec(prometheus.GaugeOpts{
		Name: "godwit_migration_bytes", Help: "A migration's bytes by kind: logical, zero, deduplicated, sent, changed, wire, and left to send.",
	}, []string{"namespace", "migration", "kind"})
	metrics.Registry.MustRegister(gauge)
	return gauge
}()

func publishMigrationBytes(m *v1alpha1.WANMigration) {
	b, progress := m.Status.Bytes, m.Status.Progress
	for kind, bytes := range map[string]int64{
		"logical": b.Logical, "zero": b.Zero, "deduplicated": b.Deduplicated, "sent": b.Sent, "changed": b.Changed, "wire": b.Wire,
		"left": progress.TotalBytes - progress.DoneBytes,
	} {
		migrationBytes.WithLabelValues(m.Namespace, m.Name, kind).Set(float64(bytes))
	}
}

func forgetMigrationBytes(namespace, name string) {
	migrationBytes.DeletePartialMatch(prometheus.Labels{"namespace": namespace, "migration": name})
}

// report puts the primaries' answers in the status, and returns what the first that is held up waits for.
func (v *move) report(a answers) (problem error) {
	status := &v.m.Status
	var total v1alpha1.MigrationBytes
	var left int64
	known := true
	for i, state := range a.states {
		entry := &status.Volumes[i]
		if a.errs[i] == nil {
			b := &entry.Bytes
			// A dry run starts its estimate again under a new primary.
			if epoch := int64(state.Epoch); epoch > entry.Epoch && !v.m.Spec.DryRun {
				entry.Epoch, entry.EarlierWire = epoch, b.Wire
			}
			if b.Logical, b.Wire = v.sources[i].Status.Size, entry.EarlierWire+state.Wire; state.Counted {
				b.Zero, b.Deduplicated, b.Sent, b.Changed = state.Zero, state.Deduplicated, state.Sent, state.Changed
			}
			if state.Pause > 0 && (status.Pause == nil || status.Pause.Duration < state.Pause) {
				status.Pause = &metav1.Duration{Duration: state.Pause.Round(100 * time.Microsecond)}
			}
		}
		b := entry.Bytes
		total = v1alpha1.MigrationBytes{
			Logical: total.Logical + b.Logical, Zero: total.Zero + b.Zero, Deduplicated: total.Deduplicated + b.Deduplicated,
			Sent: total.Sent + b.Sent, Changed: total.Changed + b.Changed, Wire: total.Wire + b.Wire,
		}
		left, known = left+state.Left, known && a.errs[i] == nil && state.Counted
		if problem == nil && state.Reason != "" {
			problem = call.Refuse(state.Reason, "volume %s: %s", entry.Name, state.Problem)
		}
	}
	if status.Bytes = total; problem == nil {
		problem = a.failure()
	}
	progress := &status.Progress
	if progress.SecondsLeft = nil; !known {
		return problem
	}
	progress.DoneBytes = total.Deduplicated + total.Sent + total.Changed
	progress.TotalBytes = progress.DoneBytes + left
	progress.Percent = int32(min(99, progress.DoneBytes/max(progress.TotalBytes/100, 1)))
	if progress.DoneBytes > 0 && problem == nil {
		progress.SecondsLeft = new(int64(time.Since(status.StartedAt.Time).Seconds() * float64(left) / float64(progress.DoneBytes)))
	}
	return problem
}
