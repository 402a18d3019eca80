package repository

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/godwit-storage/godwit/internal/repository/store"
)

// CheckDraft reads every node of a draft's tree, and none of its chunks. If it fails
// with ErrDamaged the draft cannot be extended, and Begin refuses the upload's bases
// until a scrub has found them whole.
func (r *Repository) CheckDraft(ctx context.Context, u Upload, draft Draft) error {
	t, err := draft.Root.tree()
	if err := errors.Join(err, checkNames(u.Namespace, u.Checkpoint)); err != nil || t.ref.isZero() {
		return err
	}
	damage := r.checkNodes(ctx, u.Namespace, t)
	if !errors.Is(damage, ErrDamaged) {
		return damage
	}
	bases, err := r.keys(ctx, key(kindClaim, u.Namespace, u.Checkpoint, r.cluster, claimBase, ""))
	for _, claim := range bases {
		if base := partsOf(claim)[3]; err == nil && base != none {
			err = r.store.Put(ctx, marker(key(kindDamage, u.Namespace, base), store.Urgent))
		}
	}
	return cmp.Or(err, damage)
}

// checkNodes goes past the cache, which may have what the store has lost.
func (r *Repository) checkNodes(ctx context.Context, namespace string, t tree) error {
	for level, height := []ref{t.ref}, t.height; len(level) > 0; height-- {
		lower := make([][]ref, len(level))
		err := r.each(ctx, len(level), func(ctx context.Context, i int) error {
			children, err := r.loadNode(ctx, namespace, level[i])
			if err == nil && height > 1 {
				lower[i] = slices.DeleteFunc(children[:], ref.isZero)
			}
			return err
		})
		if err != nil {
			return err
		}
		level = slices.Concat(lower...)
	}
	return nil
}
