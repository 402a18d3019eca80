package controllers

import (
	"context"
	"maps"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/event"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/repository/striped"
)

const (
	// choreGap lets a burst of events pass as one.
	choreGap     = time.Second
	collectEvery = time.Hour
	repairEvery  = 6 * time.Hour
	importEvery  = 30 * time.Second
	// recountAfter is how soon a bucket's size follows new checkpoints.
	recountAfter = 10 * time.Second
)

// chore is one kind of background work on a repository.
type chore struct {
	running, wanted bool
	// These describe the last run. failures counts those in a row.
	ended    time.Time
	took     time.Duration
	err      error
	failures int
}

// rested reports whether the chore has been idle for gap, and for so many times as long as it took.
func (c *chore) rested(gap time.Duration, times int) bool {
	if c.err != nil {
		gap = max(gap, choreGap<<min(c.failures, 8))
	}
	return !c.running && time.Since(c.ended) >= max(gap, min(time.Duration(times)*c.took, collectEvery))
}

type repairOutcome struct {
	striped.Repaired
	epoch   int64
	without []string
}

// upkeep is what this term knows of one repository's chores.
type upkeep struct {
	uid    types.UID
	ctx    context.Context
	cancel context.CancelFunc
	// written is the last config with which a trial write succeeded. Only the reconciler uses these.
	written   *repository.Config
	writtenAt time.Time

	mu                                          sync.Mutex
	collecting, repairing, scrubbing, importing chore
	generation                                  int64
	// closing means that the last collection before the repository goes was asked for.
	closing bool
	// shrunk and grown have the namespaces that have lost or gained something since their last collection.
	shrunk, grown map[string]bool
	// bytes, uncollected and busySince are by namespace. bytes is nil until all have been visited.
	bytes       map[string]int64
	uncollected map[string]error
	busySince   map[string]time.Time
	visitedAll  time.Time
	collected   *metav1.Time
	// shape is the one that the last repair began with. repaired is its outcome, until that is applied.
	shape             string
	repaired          *repairOutcome
	short, unreadable int64
	scrubbed          *v1alpha1.ScrubStatus
}

func newUpkeep(lifetime context.Context, uid types.UID) *upkeep {
	u := &upkeep{uid: uid, shrunk: map[string]bool{}, grown: map[string]bool{}, uncollected: map[string]error{}, busySince: map[string]time.Time{}}
	u.ctx, u.cancel = context.WithCancel(lifetime)
	return u
}

// takeRepair returns the last repair's outcome while it is of the given epoch.
func (u *upkeep) takeRepair(epoch int64) *repairOutcome {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.repaired != nil && u.repaired.epoch != epoch {
		u.repaired = nil
	}
	return u.repaired
}

// awaitLastCollection asks for one, and reports whether it is still to end and may succeed.
func (u *upkeep) awaitLastCollection() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	c := &u.collecting
	c.wanted, u.closing = c.wanted || !u.closing, true
	return u.written != nil && c.failures < 3 && (c.wanted || c.running || len(u.shrunk) > 0)
}

// startChores starts those that are due, and returns when to look again if one has to wait.
func (r *repositoryReconciler) startChores(repo *v1alpha1.CheckpointRepository, u *upkeep, seen storeView) (recheck time.Duration) {
	opened, err := repository.Open(*seen.config, r.agents)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil || u.ctx.Err() != nil {
		return 0
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	job := repositoryJob{term: r.term, upkeep: u, repo: repo, opened: opened, seen: seen}
	start := func(c *chore, name string, work func(context.Context) error) {
		c.running, c.wanted = true, false
		r.chores.Go(func() { r.runChore(job, c, name, work) })
	}
	if u.generation != repo.Generation {
		u.generation, u.importing.wanted = repo.Generation, true
	}
	if c := &u.importing; seen.readable && repo.DeletionTimestamp == nil && ((c.wanted && c.rested(0, 0)) || c.rested(importEvery, 100)) {
		start(c, "list the checkpoints", job.importCheckpoints)
	}
	if len(seen.silent) > len(seen.lost) {
		u.shape = "" // Writes pass those nodes by, and may be left short.
	}
	if c := &u.repairing; seen.repairable && ((seen.shape != u.shape && c.rested(0, 0)) || (u.short > 0 && c.rested(time.Minute, 10)) || c.rested(repairEvery, 0)) {
		start(c, "repair", job.repair)
	}
	if c := &u.scrubbing; seen.readable && (c.wanted || scrubDue(repo, u.scrubbed, seen.whole)) && c.rested(0, 0) {
		start(c, "scrub", job.scrub)
	}
	if repo.Spec.S3 == nil {
		clear(u.grown) // The nodes count their own bytes.
	}
	all := u.collecting.wanted || u.visitedAll.IsZero() || time.Since(u.visitedAll) > collectEvery
	switch c := &u.collecting; {
	case !seen.whole:
	case ((all || len(u.shrunk) > 0) && c.rested(choreGap, 4)) || (len(u.grown) > 0 && c.rested(recountAfter, 100)):
		namespaces := maps.Clone(u.shrunk)
		maps.Copy(namespaces, u.grown)
		clear(u.shrunk)
		clear(u.grown)
		start(c, "collect", func(ctx context.Context) error { return job.collect(ctx, namespaces, all) })
	case (all || len(u.shrunk) > 0) && c.err == nil && c.took < choreGap:
		return choreGap
	}
	return 0
}

// repositoryJob is what a chore works with.
type repositoryJob struct {
	*term
	*upkeep
	repo   *v1alpha1.CheckpointRepository
	opened *repository.Repository
	seen   storeView
}

func (r *repositoryReconciler) runChore(job repositoryJob, c *chore, name string, work func(context.Context) error) {
	began := time.Now()
	err := work(job.ctx)
	if job.ctx.Err() != nil {
		return
	}
	job.mu.Lock()
	c.running, c.ended, c.took, c.err = false, time.Now(), time.Since(began), err
	if c.failures++; err == nil {
		c.failures = 0
	}
	job.mu.Unlock()
	if err != nil && !striped.IsStale(err) {
		r.Log.Warn("a repository's chore failed", "repository", job.repo.Name, "chore", name, "error", err)
	}
	select {
	case r.finished <- event.GenericEvent{Object: job.repo}:
	case <-job.ctx.Done():
	}
}
