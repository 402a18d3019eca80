package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

// measureHandOver moves the primary as the controller does when a VM has migrated.
func measureHandOver(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	s, err := filledVolume(ctx, b, 64*mib)
	if err != nil {
		return nil, err
	}
	var milliseconds []float64
	for range b.Runs {
		load := s.Model.Start(s.Disk, 8)
		time.Sleep(500 * time.Millisecond)
		heir := sandbox.Backups(s.Volume)[0]
		patch := client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"status":{"preferredPrimary":%q}}`, heir))
		if err := b.Client().Status().Patch(ctx, s.Volume, patch); err != nil {
			return nil, err
		}
		s.Volume, err = b.AwaitVolume(ctx, volumeName, func(v *sandbox.Volume) bool { return v.Status.Primary == heir && sandbox.Healthy(v) })
		if err != nil {
			return nil, err
		}
		err = load.Advance(ctx, 1000)
		stats, loadErr := load.Stop()
		if err := errors.Join(err, loadErr, s.Model.Verify(s.Disk)); err != nil {
			return nil, err
		}
		milliseconds = append(milliseconds, bench.Milliseconds(stats.Pause))
	}
	return []bench.Figure{bench.WorstOf(milliseconds, "guest pause, planned hand-over", bench.AtMost(100), "ms", pauseMethod)}, nil
}
