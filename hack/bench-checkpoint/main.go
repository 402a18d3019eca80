// Bench-checkpoint measures what checkpoints cost a guest and a repository, and
// how soon a restore is of use. It prints each figure beside its target, and
// fails if one is missed.
package main

import (
	"context"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	kib        = 1 << 10
	mib        = 1 << 20
	volumeName = "bench"
)

func main() {
	bench.OfferQuick()
	bench.Main(5, []bench.Benchmark{
		{Name: "upload", Run: measureUpload},
		{Name: "unchanged", Run: measureUnchanged},
		{Name: "first-read", Run: measureFirstRead},
		{Name: "boot", Run: measureBoot},
		{Name: "history", Run: measureHistory},
		// Last, because the disk is busy for a while after so much is deleted.
		{Name: "pause", Run: measurePauses, OneSession: true},
	})
}

func sizeName(bytes int64) string {
	return resource.NewQuantity(bytes, resource.BinarySI).String() + "B"
}

// filledVolume starts the sandbox and writes a new volume from end to end.
func filledVolume(ctx context.Context, b *bench.Bench, mebibytes int) (*bench.Subject, error) {
	if err := b.Up(ctx, sandbox.Shape{Capacity: "8Gi"}); err != nil {
		return nil, err
	}
	s, err := b.NewSubject(ctx, volumeName, int64(mebibytes)*mib)
	if err != nil {
		return nil, err
	}
	return s, s.Fill(mebibytes)
}

// take creates a checkpoint and waits for a condition of it.
func take(ctx context.Context, b *bench.Bench, checkpoint *sandbox.Checkpoint, condition string) error {
	if err := b.Client().Create(ctx, checkpoint); err != nil {
		return err
	}
	_, err := b.AwaitCheckpoint(ctx, checkpoint.Name, condition)
	return err
}

// takeBriskly looks so often that the wait can be timed, which costs too much
// beside a guest that is being measured.
func takeBriskly(ctx context.Context, b *bench.Bench, checkpoint *sandbox.Checkpoint, condition string) error {
	err := b.Client().Create(ctx, checkpoint)
	for err == nil && !sandbox.Holds(checkpoint.Status.Conditions, condition) {
		if sandbox.Holds(checkpoint.Status.Conditions, v1alpha1.ConditionFailed) || ctxtime.Wait(ctx, 5*time.Millisecond) != nil {
			return fmt.Errorf("checkpoint %s is not %s: %v", checkpoint.Name, condition, checkpoint.Status.Conditions)
		}
		err = b.Client().Get(ctx, client.ObjectKeyFromObject(checkpoint), checkpoint)
	}
	return err
}

// verifyRestore compares a restore of a checkpoint with the subject's model.
func verifyRestore(ctx context.Context, b *bench.Bench, s *bench.Subject, checkpoint string) error {
	restore := sandbox.NewRestore("verified", s.Disk.Size(), 2, checkpoint, "")
	if err := b.Client().Create(ctx, restore); err != nil {
		return err
	}
	restore, err := b.AwaitVolume(ctx, restore.Name, sandbox.Healthy)
	if err != nil {
		return err
	}
	disk, err := b.Open(ctx, restore.Status.Primary, restore.Name)
	if err != nil {
		return err
	}
	return s.Model.Verify(disk)
}
