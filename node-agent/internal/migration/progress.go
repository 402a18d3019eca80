package migration

import (
	"cmp"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func (m *emigrant) stageLocked() agentapi.MigrationStage {
	switch p := m.pace; {
	case m.estimated:
		return agentapi.StageSettled
	case m.far.stage > receiving:
		return m.far.stage.published()
	case p == nil:
		return agentapi.StageStarting
	case p.first:
		return agentapi.StageCopying
	case !p.settled:
		return agentapi.StageConverging
	case p.near(time.Now(), m.settings().MaxPause, m.reign):
		return agentapi.StageClose
	}
	return agentapi.StageSettled
}

// describe leaves out what is left to send if the caller is in a hurry.
func (m *emigrant) describe(hurried bool) (agentapi.MigrationState, error) {
	var out agentapi.MigrationState
	var far receipt
	var problem error
	m.state.look(func() {
		far, out.Stage, out.Counted, out.Pause = m.far, m.stageLocked(), m.counted, m.pause
		problem = cmp.Or(m.problems[agentapi.StreamCopy], m.problems[agentapi.StreamCount])
		if problem == nil && far.stage > receiving && far.stage < verified {
			problem = m.problems[agentapi.StreamSettle]
		}
	})
	out.Zero, out.Deduplicated, out.Sent, out.Changed = far.zero, far.deduplicated, far.sent, far.changed
	switch out.Wire = m.wire.Load(); {
	case m.settings().DryRun && out.Stage == agentapi.StageSettled:
		out.Wire = far.lacking
	case far.stage > receiving:
		out.Left = far.lacking
	case !hurried:
		out.Left = m.left.get(func() int64 {
			view, next := m.reign.Log.Head(), min(far.next, rep.VolumeBlocks)
			return farcopy.ChangedBetween(view, 0, next, far.partial) + farcopy.ChangedBetween(view, next, rep.VolumeBlocks, far.head)
		})
	}
	if problem == nil && len(far.obstacle) > 0 {
		problem = call.Refuse("FarCopyDegraded", "the far site says: %.500s", far.obstacle)
	}
	if problem != nil {
		out.Reason, out.Problem = cmp.Or(call.Reason(problem), "Interrupted"), problem.Error()
	}
	p, err := m.passage()
	out.Fenced, out.Epoch = p.out.fence != 0, uint64(m.reign.Epoch())
	return out, err
}

// keptCount is a count that walks a map, and so is kept for ten times what it took.
type keptCount struct {
	mu    sync.Mutex
	value int64
	again time.Time
}

func (k *keptCount) get(count func() int64) int64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if began := time.Now(); !began.Before(k.again) {
		k.value = count()
		k.again = time.Now().Add(10 * time.Since(began))
	}
	return k.value
}
