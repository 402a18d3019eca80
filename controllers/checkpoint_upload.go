package controllers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
)

const (
	// askTimeout bounds a question that a holder answers from memory.
	askTimeout = 3 * time.Second

	// A checkpoint fails for these reasons, and waits for any other.
	reasonPinLost      = "PinLost"
	reasonPoolFull     = "PoolFull"
	reasonDraftDamaged = "DraftDamaged"
)

func nextToUpload(cp *v1alpha1.VolumeCheckpoint) *v1alpha1.CheckpointVolume {
	if i := slices.IndexFunc(cp.Status.Volumes, func(e v1alpha1.CheckpointVolume) bool { return !e.Begun || e.StoredBytes < e.Size }); i >= 0 {
		return &cp.Status.Volumes[i]
	}
	return nil
}

// upload takes one step towards Ready, and records it. Whoever is leader can take
// the next, on any holder, which is how an upload outlives failovers and restarts.
func (r storeReconciler) upload(ctx context.Context, cp *v1alpha1.VolumeCheckpoint) (recheck time.Duration, err error) {
	next := cp.DeepCopy()
	e := nextToUpload(next)
	if e != nil && !e.Begun {
		if earlier, err := r.ahead(ctx, cp, e); err != nil || earlier != "" {
			return queueRecheck, errors.Join(err, r.recordCheckpoint(ctx, cp, next,
				plan.Condition(v1alpha1.ConditionReady, false, "Queued", "Checkpoint %s is stored first, and this one builds on it.", earlier)))
		}
	}
	failure := r.step(ctx, next, e)
	if failure != nil {
		recheck, failure = checkpointRecheck, errors.Join(r.crowding(ctx, cp), failure)
	}
	return recheck, r.amendCheckpoint(ctx, cp, func(cp *v1alpha1.VolumeCheckpoint) []metav1.Condition {
		switch reason := call.Reason(failure); {
		case reason == reasonPinLost || reason == reasonPoolFull || reason == reasonDraftDamaged:
			failed := obstacle(v1alpha1.ConditionFailed, "", failure)
			failed.Status = metav1.ConditionTrue
			return []metav1.Condition{failed, obstacle(v1alpha1.ConditionReady, "", failure)}
		case failure != nil:
			return []metav1.Condition{obstacle(v1alpha1.ConditionReady, "UploadFailed", failure)}
		case e == nil:
			return []metav1.Condition{stored(cp)}
		}
		cp.Status.Volumes = next.Status.Volumes
		return []metav1.Condition{plan.Condition(v1alpha1.ConditionReady, false, "Uploading",
			"Volume %s is stored up to %d%% of its size.", e.Name, min(100, e.StoredBytes/max(e.Size/100, 1)))}
	})
}

// step begins or extends the upload of an entry, or with none left commits the checkpoint.
func (r storeReconciler) step(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	repo, err := r.repository(ctx, cp.Spec.Repository, cp.Namespace)
	if err != nil || e == nil {
		if err == nil {
			err = commit(ctx, repo, cp)
		}
		return repositoryTrouble(cp.Spec.Repository, err)
	}
	upload := repository.Upload{Namespace: cp.Namespace, Checkpoint: cp.Status.ID, Volume: e.Name}
	if e.Begun {
		return r.extend(ctx, repo, cp, e, upload)
	}
	if err := r.begin(ctx, repo, cp, e, upload); err != nil || e.Base == nil {
		return err
	}
	// The base is tried before it is recorded: from then on the copies free what it
	// has, and it is too late to do without it. The next step meets any other failure.
	if call.Reason(r.extend(ctx, repo, cp, e, upload)) != reasonDraftDamaged {
		return nil
	}
	draft, err := repo.Begin(ctx, upload, "", "")
	e.Base, e.Root = nil, string(draft.Root)
	return repositoryTrouble(cp.Spec.Repository, err)
}

// extend has a holder store the next part of an entry.
func (r storeReconciler) extend(ctx context.Context, repo *repository.Repository, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume, upload repository.Upload) error {
	request := agentapi.UploadRequest{
		Pin: pinOf(e), Repository: cp.Spec.Repository, Upload: upload, Since: kubeapi.MarkOf(e.Base).Seq,
		Draft: repository.Draft{Root: repository.Root(e.Root), Next: e.StoredBytes, AddedBytes: e.AddedBytes},
	}
	metDamage := false
	err := r.onHolder(ctx, cp, e, func(node string) error {
		draft, err := agentapi.Upload.Call(ctx, r.agents, node, request)
		if err == nil {
			e.Root, e.StoredBytes, e.AddedBytes = string(draft.Root), draft.Next, draft.AddedBytes
		} else if errors.Is(err, context.DeadlineExceeded) {
			err = call.Refuse(agentapi.RepositoryUnavailable, "node %s has stored nothing in repository %s for %v", node, cp.Spec.Repository, storeTimeout)
		}
		metDamage = metDamage || call.Reason(err) == agentapi.BadBlock
		return err
	})
	// A holder gives one reason for damage to its copy, to the volume's source and to the draft.
	if err != nil && metDamage {
		if damage := repo.CheckDraft(ctx, upload, request.Draft); errors.Is(damage, repository.ErrDamaged) {
			return call.Refuse(reasonDraftDamaged, "repository %s has lost a part of volume %s that the upload builds on: take another checkpoint, which reads the whole volume: %v",
				cp.Spec.Repository, e.Name, damage)
		}
	}
	return err
}

// begin builds on the volume's newest checkpoint before this one, if the log grew
// out of that and the repository vouches for it. Otherwise every chunk is read.
func (r storeReconciler) begin(ctx context.Context, repo *repository.Repository, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume, upload repository.Upload) error {
	baseID, base, err := r.baseOf(ctx, cp, e)
	if err != nil {
		return err
	}
	var facts agentapi.PinFacts
	if base != nil {
		err := r.onHolder(ctx, cp, e, func(node string) (err error) {
			facts, err = r.askPin(ctx, node, e, base.Position)
			return err
		})
		if err != nil {
			return err
		}
	}
	var draft repository.Draft
	if facts.FollowsBase {
		if draft, err = repo.Begin(ctx, upload, baseID, base.Name); err == nil {
			e.Base = base.Position.DeepCopy()
		}
	}
	if !facts.FollowsBase || errors.Is(err, repository.ErrNotFound) || errors.Is(err, repository.ErrDamaged) {
		draft, err = repo.Begin(ctx, upload, "", "")
	}
	e.Begun, e.Root = true, string(draft.Root)
	return repositoryTrouble(cp.Spec.Repository, err)
}

func (r storeReconciler) baseOf(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume) (id string, base *v1alpha1.CheckpointVolume, err error) {
	others, err := r.checkpointsOf(ctx, cp.Namespace, e.VolumeID)
	for i := range others {
		o := &others[i]
		if !checkpointIs(o, v1alpha1.ConditionReady) || checkpointIs(o, v1alpha1.ConditionDamaged) || o.DeletionTimestamp != nil || o.Spec.Repository != cp.Spec.Repository {
			continue
		}
		candidate := entryOf(o, e.VolumeID)
		if at := candidate.Position; at != nil && at.Sequence <= e.Position.Sequence && (base == nil || at.Sequence > base.Position.Sequence) {
			id, base = o.Status.ID, candidate
		}
	}
	return id, base, err
}

func (r storeReconciler) askPin(ctx context.Context, node string, e *v1alpha1.CheckpointVolume, base *v1alpha1.Position) (agentapi.PinFacts, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return agentapi.AskPin.Call(ctx, r.agents, node, agentapi.PinQuestion{Pin: pinOf(e), Base: kubeapi.MarkOf(base)})
}

// onHolder tries the nodes that have an entry's pin until one succeeds. Backups go
// first, since the primary has the guest's reads to serve.
func (r storeReconciler) onHolder(ctx context.Context, cp *v1alpha1.VolumeCheckpoint, e *v1alpha1.CheckpointVolume, try func(node string) error) error {
	v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, cp.Namespace, e.Name)
	if err != nil {
		return err
	}
	if v == nil || dataOf(v) != e.VolumeID {
		return call.Refuse(reasonPinLost, "volume %s is gone", e.Name)
	}
	holders := slices.Clone(e.Holders)
	if i := slices.Index(holders, v.Status.Primary); i >= 0 {
		holders = append(slices.Delete(holders, i, i+1), v.Status.Primary)
	}
	// It may be only the first that cannot reach the repository, and finding out can use up the step.
	if ready := meta.FindStatusCondition(cp.Status.Conditions, v1alpha1.ConditionReady); ready != nil && ready.Reason == agentapi.RepositoryUnavailable {
		rand.Shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
	}
	var failures []error
	for _, node := range holders {
		if kubeapi.Initialised(v) && kubeapi.ReplicaOn(&v.Status, node) == nil {
			continue
		}
		// A quick question first, so that a silent node does not use up the step.
		_, err := r.askPin(ctx, node, e, nil)
		if err == nil {
			err = try(node)
		}
		switch call.Reason(err) {
		case agentapi.PinMissing:
		case agentapi.RepositoryUnavailable, agentapi.RepositoryFull:
			return err
		default:
			if err == nil {
				return nil
			}
			failures = append(failures, fmt.Errorf("%s: %w", node, err))
		}
	}
	if len(failures) == 0 {
		return call.Refuse(reasonPinLost, "every copy that had volume %s at the checkpoint's instant has been lost: take another", e.Name)
	}
	return call.Refuse("HolderUnavailable", "no copy that has volume %s at the checkpoint's instant can be read: %v", e.Name, errors.Join(failures...))
}

// crowding gives up a checkpoint that is stuck once its pins are what fills a live
// volume's pool. The guest's writes come before it.
func (r storeReconciler) crowding(ctx context.Context, cp *v1alpha1.VolumeCheckpoint) error {
	for i := range cp.Status.Volumes {
		e := &cp.Status.Volumes[i]
		v, _ := find[v1alpha1.ReplicatedVolume](ctx, r.cached, cp.Namespace, e.Name)
		if v == nil || v.DeletionTimestamp != nil || e.StoredBytes >= e.Size {
			continue
		}
		for _, name := range e.Holders {
			node, _ := find[v1alpha1.StorageNode](ctx, r.cached, "", name)
			replica := kubeapi.ReplicaOn(&v.Status, name)
			if node == nil || replica == nil || !kubeapi.NodeReady(node) || viewOf(node).HasRoom() && !replica.Full {
				continue
			}
			if facts, err := r.askPin(ctx, name, e, nil); err == nil && facts.PinnedBytes > viewOf(node).Free {
				return call.Refuse(reasonPoolFull, "the checkpoint was given up, since the old blocks that it kept of volume %s were filling the pool of %s", e.Name, name)
			}
		}
	}
	return nil
}
