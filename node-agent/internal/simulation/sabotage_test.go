package simulation

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var sabotage = flag.Bool("sabotage", false, "plant bugs, one at a time, and require the simulation to catch each")

var plantedBugs = []struct{ name, file, correct, broken string }{
	{"successor does not wait for the lease", "replication/primary.go",
		"p.serving || p.out.Due(p.promiseEnds)", "true"},
	{"heir takes the lease for surrendered", "replication/handover.go",
		"b.unfollow() // and wait the lease out", "b.leaveStream()"},
	{"primary reads without a lease", "replication/queries.go",
		"q.arrived >= leaseEnds", "q.arrived < 0"},
	{"primary stops waiting for a backup before it is dropped", "replication/primary.go",
		"if id == 0 {", "if id == 0 || !f.streaming {"},
	{"copy outside the set stands for election", "replication/election.go",
		"member := m.Has(r.self())", "member := m.Epoch > 0"},
	{"primary goes on serving a revoked grant", "replication/replica.go",
		"r.primary.fence()", ""},
	{"next run ignores the ledger", "replication/forwarding.go",
		"max(a.durable, a.inherited)", "a.durable"},
	{"backup acknowledges a sync before making it", "replication/backup.go",
		"ack.Synced = b.syncedHead", "ack.Synced = b.applied"},
	{"sync claims what was stored while it ran", "replication/replica.go",
		"false, j.stored, j.head", "false, r.stored, r.state.Head.Seq"},
	{"flush does not wait for the sync", "replication/clients.go",
		"p.answer(p.unsynced, p.durable)", "p.answer(p.unsynced, p.held)"},
	{"duplicate is applied again", "replication/writes.go",
		"c.changes[0].ID <= applied", "c.changes[0].ID == 0 && applied == 0"},
	{"lost writes are not replayed", "replication/forwarding.go",
		"!o.dropped && o.ID > a.applied", "false"},
	{"read returns what the set does not hold", "replication/queries.go",
		"q.Newest > p.held", "false"},
	{"catch-up ignores the follower's own changes", "catchup/sweep.go",
		"union(changed, r.Also, to)", "union(changed, nil, to)"},
	{"catch-up overwrites newer changes", "replica/sweep.go",
		"if part.Head == streamed {", "if part.Head >= streamed {"},
	{"fill overwrites what the guest wrote", "replica/source.go",
		"case e.Kind != blocklog.Unfetched:", "case e.Count == 0:"},
	{"pin is reported on a copy that missed it", "replication/errands.go",
		"f == nil || !slices.Contains(e.cut.streams, f.stream) || f.synced < e.At.Seq", "f == nil"},
	{"pin that is not heard of yet is dropped", "replica/pins.go",
		"case p.ID <= pins.Last:", "default:"},
}

var finding = regexp.MustCompile(`(?s)FAIL: (\S+/seed=\d+).*?at [0-9.]+: (lost flushed write|stale read|corrupt read|second primary|second writer|stale copy promoted|unequal copies|guest error|lost checkpoint|a request)`)

func TestPlantedBugsAreCaught(t *testing.T) {
	if !*sabotage {
		t.Skip("takes minutes; run with -sabotage")
	}
	for _, bug := range plantedBugs {
		t.Run(bug.name, func(t *testing.T) {
			t.Parallel()
			original, err := filepath.Abs(filepath.Join("..", bug.file))
			must(t, err)
			source, err := os.ReadFile(original)
			must(t, err)
			if n := strings.Count(string(source), bug.correct); n != 1 {
				t.Fatalf("%s has %q %d times, not once", bug.file, bug.correct, n)
			}
			dir := t.TempDir()
			patched, overlay := filepath.Join(dir, "patched.go"), filepath.Join(dir, "overlay.json")
			must(t, os.WriteFile(patched, []byte(strings.Replace(string(source), bug.correct, bug.broken, 1)), 0o600))
			replace, err := json.Marshal(map[string]any{"Replace": map[string]string{original: patched}})
			must(t, err)
			must(t, os.WriteFile(overlay, replace, 0o600))

			// The random runs get the first chance, and the stories the second. Those all
			// run, since the first to fail may do so in words of its own.
			const random = "TestRandomFaults|TestASeedReplays"
			for _, filter := range [][]string{{"-failfast", "-run", random}, {"-skip", random}} {
				args := slices.Concat([]string{"test", "-vet=off", "-overlay", overlay}, filter, []string{".", "-seeds", "400"})
				out, _ := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
				if found := finding.FindSubmatch(out); found != nil {
					t.Logf("%s: %s", found[1], found[2])
					return
				}
			}
			t.Fatal("not caught")
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
