package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/emulator"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const rootName = "root"

// booter boots guests from restores of one checkpoint in a bucket.
type booter struct {
	*bench.Bench
	bucket   *bucket
	image    emulator.Image
	size     int64
	restores int
}

// boots are the samples of one way to boot.
type boots struct{ seconds, mebibytes []float64 }

func (s *boots) figure(name, method string) bench.Figure {
	return bench.MedianOf(s.seconds, "boot, "+name, bench.Target{}, "s", fmt.Sprintf("%.0f MiB downloaded by then; %s", bench.Median(s.mebibytes), method))
}

func measureBoot(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	dataBytes := int64(bench.Scaled(512, 32)) * mib
	r, err := newBooter(ctx, b, dataBytes)
	if err != nil {
		return nil, err
	}
	// A trial's small image would otherwise be filled before the kernel has started.
	slowLink := relay.Shape{BitsPerSecond: int64(bench.Scaled(100e6, 5e6)), RoundTrip: 20 * time.Millisecond}
	r.bucket.link.SetShape(slowLink)
	var full, lazy, prefetched boots
	var unhinted error
	for range (b.Runs + 1) / 2 {
		for _, samples := range []*boots{&lazy, &prefetched} {
			if err := r.boot(ctx, samples, v1alpha1.ConditionReady); err != nil {
				return nil, err
			}
		}
		if found, err := r.bucket.forgetHints(); err != nil {
			return nil, err
		} else if !found {
			unhinted = errors.New("the restores noted no order, so nothing was prefetched")
		}
	}
	// Once is enough, as the link sets its pace.
	if err := r.boot(ctx, &full, v1alpha1.ConditionFilled); err != nil {
		return nil, err
	}
	return []bench.Figure{
		full.figure("full copy", "from the request that creates the volume until init is done, with QEMU started once it is Filled"),
		lazy.figure("lazy", "QEMU is started once it is Ready, and the repository knows of no earlier restore"),
		prefetched.figure("lazy with prefetch", "the same after one earlier restore"),
		{
			Name: "boot, full copy / lazy", Value: bench.Median(full.seconds) / bench.Median(lazy.seconds), Target: bench.AtLeast(2), Unit: "x",
			Detail: fmt.Sprintf("an ext4 root with %s of incompressible files, of which init checks %s, in S3 at %d Mbit/s and %v; the kernel comes from the host",
				sizeName(dataBytes), sizeName(dataBytes/filesPerRead), slowLink.BitsPerSecond/1e6, slowLink.RoundTrip),
		},
	}, unhinted
}

// newBooter leaves a checkpoint of a root file system, and no volume.
func newBooter(ctx context.Context, b *bench.Bench, dataBytes int64) (r *booter, err error) {
	r = &booter{Bench: b, size: dataBytes + dataBytes/8 + 32*mib}
	r.image, err = emulator.Build(filepath.Join(b.Dir(), "guest"), emulator.Config{
		KernelDir: filepath.Join(filepath.Dir(b.Programs.Godwit), "guest"), Modules: []string{"ext4"}, Script: startRoot,
	})
	if err != nil {
		return nil, err
	}
	if err := b.Up(ctx, sandbox.Shape{}); err != nil {
		return nil, err
	}
	if r.bucket, err = addBucket(ctx, b); err != nil {
		return nil, err
	}
	s, err := b.NewSubject(ctx, rootName, r.size)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(writeRoot(ctx, filepath.Join(b.Dir(), "scratch"), s.Disk, r.size, dataBytes), s.Disk.Flush(), s.Disk.Close()); err != nil {
		return nil, err
	}
	checkpoint := sandbox.NewCheckpoint(rootName, rootName)
	checkpoint.Spec.Repository = bucketName
	if err := take(ctx, b, checkpoint, v1alpha1.ConditionReady); err != nil {
		return nil, err
	}
	return r, errors.Join(b.Remove(ctx, rootName), b.RestartAgents(ctx))
}

// boot restores the root, and starts a guest once a condition holds. It leaves
// fresh agents, so that the next finds nothing in their caches.
func (r *booter) boot(ctx context.Context, samples *boots, condition string) error {
	r.restores++
	name := fmt.Sprint(rootName, "-", r.restores)
	start, before := time.Now(), r.bucket.downloaded()
	if err := r.Client().Create(ctx, sandbox.NewRestore(name, r.size, 2, rootName, "")); err != nil {
		return err
	}
	volume, err := r.AwaitVolume(ctx, name, func(v *sandbox.Volume) bool {
		return sandbox.Is(v1alpha1.ConditionReady)(v) && sandbox.Is(condition)(v)
	})
	if err != nil {
		return err
	}
	disk, err := r.Open(ctx, volume.Status.Primary, name)
	if err != nil {
		return err
	}
	disk.Close()
	guest, err := r.image.Boot(ctx, "nbd+unix:///"+sandbox.Export(name)+"?socket="+r.Socket(volume.Status.Primary))
	if err != nil {
		return err
	}
	defer guest.Kill()
	if _, err := guest.Expect(booted); err != nil {
		return fmt.Errorf("%w\n%s", err, guest.Tail())
	}
	samples.seconds = append(samples.seconds, time.Since(start).Seconds())
	samples.mebibytes = append(samples.mebibytes, float64(r.bucket.downloaded()-before)/mib)
	// A restore notes its order once a second.
	if err := errors.Join(guest.Wait(), ctxtime.Wait(ctx, 1500*time.Millisecond), r.Remove(ctx, name)); err != nil {
		return err
	}
	return r.RestartAgents(ctx)
}
