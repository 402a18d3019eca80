package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"text/tabwriter"
	"time"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/yaml"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

// What is counted, beside the faults.
const (
	packetsDropped      = "packets dropped by cuts"
	reconnections       = "connections lost with their agent"
	stepsRefused        = "guests' steps refused on a full disk"
	checkpointsGivenUp  = "checkpoints given up on a full disk"
	blocksMended        = "blocks mended by verifications"
	checkpointsVerified = "checkpoints restored and verified"
	migrationsVerified  = "migrations verified"
	farStatesVerified   = "states of the far copy verified"
	copiesVerified      = "copies verified alone at the end"
)

// journal is what has happened so far.
type journal struct {
	mu        sync.Mutex
	events    strings.Builder
	counts    map[string]int
	caused    int
	histories []*workload.History
}

func newJournal() *journal { return &journal{counts: map[string]int{}} }

// note gives the time as the logs do.
func (j *journal) note(site, format string, args ...any) {
	line := fmt.Sprintf("%s %-4s %s\n", time.Now().Format("15:04:05.000"), site, fmt.Sprintf(format, args...))
	j.mu.Lock()
	defer j.mu.Unlock()
	j.events.WriteString(line)
	fmt.Print(line)
}

func (j *journal) record(site string, f fault, format string, args ...any) {
	j.mu.Lock()
	j.counts[f.name]++
	j.caused++
	number := j.caused
	j.mu.Unlock()
	j.note(site, "#%d %s: %s", number, f.name, fmt.Sprintf(format, args...))
}

func (j *journal) faultCount() int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.caused
}

func (j *journal) count(what string, n int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.counts[what] += n
}

func (j *journal) track(h *workload.History) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.histories = append(j.histories, h)
}

func (c *campaign) report() {
	c.mu.Lock()
	defer c.mu.Unlock()
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	rows := func(names ...string) {
		fmt.Fprintln(table)
		for _, name := range names {
			fmt.Fprintf(table, "%d\t  %s\n", c.counts[name], name)
		}
	}
	var names []string
	for _, k := range kinds {
		names = append(names, k.name)
	}
	rows(names...)
	rows(packetsDropped, reconnections, stepsRefused, checkpointsGivenUp, blocksMended)
	rows(checkpointsVerified, migrationsVerified, farStatesVerified, copiesVerified)
	_ = table.Flush()
	var written, verified int64
	for _, h := range c.histories {
		written, verified = written+h.Written.Load(), verified+h.Verified.Load()
	}
	fmt.Printf("\nSeed %d survived %d faults in %v: %d MiB written, %d MiB verified, nothing lost.\n",
		c.seed, c.caused, c.lasted.Round(time.Second), written/mib, verified/mib)
}

// autopsy keeps what shows the cause of a failure, and says where.
func (c *campaign) autopsy(failure error) error {
	c.note("", "failed")
	var errs []error
	for _, s := range c.sites {
		errs = append(errs, s.preserve())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	history := filepath.Join(c.dir, "history")
	errs = append(errs, os.WriteFile(history, fmt.Appendf(nil, "Seed %d\n%s%v\n", c.seed, &c.events, failure), 0o600))
	if err := errors.Join(errs...); err != nil {
		fmt.Fprintln(os.Stderr, "chaos: not all evidence could be kept:", err)
	}
	return fmt.Errorf("%w\n\nSeed %d failed after the %d faults above, which are also in %s.\nThe logs, the objects and the nodes' data are in %s", failure, c.seed, c.caused, history, c.dir)
}

// preserve saves the site's objects, has its processes log their goroutines, and copies the pools to the disk.
func (s *site) preserve() error {
	if s.Client() == nil {
		return nil
	}
	var errs []error
	var objects []byte
	for _, kind := range []string{"ReplicatedVolume", "StorageNode", "VolumeCheckpoint", "CheckpointRepository", "WANMigration", "RemoteSite", "VolumeTombstone", "VolumeVerification"} {
		var list unstructured.UnstructuredList
		list.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(kind + "List"))
		if err := s.Client().List(context.Background(), &list); err != nil {
			errs = append(errs, err)
			break
		}
		for _, item := range list.Items {
			item.SetManagedFields(nil)
			text, err := yaml.Marshal(item.Object)
			objects, errs = fmt.Appendf(objects, "---\n%s", text), append(errs, err)
		}
	}
	errs = append(errs, os.WriteFile(filepath.Join(s.Dir(), "objects.yaml"), objects, 0o600))
	ours := append(s.Nodes(), sandbox.Controller)
	for _, name := range ours {
		errs = append(errs, s.Signal(name, syscall.SIGQUIT))
	}
	errs = append(errs, s.Stop(ours...))
	for _, node := range s.nodes {
		pool := s.DataDir(node)
		errs = append(errs, os.RemoveAll(filepath.Join(pool, "hoard")), os.RemoveAll(filepath.Join(pool, "volumes", ".ballast")),
			os.CopyFS(pool+".kept", os.DirFS(pool)))
	}
	return errors.Join(errs...)
}
