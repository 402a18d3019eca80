// Demo starts a sandbox, kills a volume's primary in the middle of writes, and
// checks that nothing was lost.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
)

const (
	volumeName = "demo"
	dataBytes  = 64 << 20
	queueDepth = 8
	// writesPerPhase are made before the kill, and again after it.
	writesPerPhase = 5000
	patience       = 3 * time.Minute
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// A reader that goes away, such as head, must not prevent the clean-up.
	signal.Ignore(syscall.SIGPIPE)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(interrupt context.Context) (err error) {
	programs, err := sandbox.SiblingPrograms()
	if err != nil {
		return err
	}
	s, err := sandbox.NewTemporary(sandbox.Options{Programs: programs})
	if err != nil {
		return err
	}
	defer func() {
		step("Stopping the sandbox and removing its data")
		err = errors.Join(err, s.Destroy())
	}()
	ctx, cancel := context.WithTimeout(interrupt, patience)
	defer cancel()

	step("Starting etcd, kube-apiserver, the controller and %d agents in %s", sandbox.DefaultNodes, s.Dir())
	if err = s.Up(ctx, sandbox.Shape{}); err == nil {
		if err = survivePrimary(ctx, s, filepath.Join(programs.Config, "samples", "replicatedvolume.yaml")); err != nil {
			err = fmt.Errorf("%w\n%s", err, s.LogTails(15))
		}
	}
	if interrupt.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}

func survivePrimary(ctx context.Context, s *sandbox.Sandbox, sample string) error {
	step("Applying config/samples/%s and waiting for the volume", filepath.Base(sample))
	if _, err := s.Apply(ctx, sample); err != nil {
		return err
	}
	before, err := s.AwaitVolume(ctx, volumeName, sandbox.Healthy)
	if err != nil {
		return err
	}
	describe(before)
	primary, entry := before.Status.Primary, s.Outsiders(before)[0]

	step("Writing checkable data over NBD through %s, which has no copy", entry)
	disk, err := s.Dial(ctx, entry, volumeName)
	if err != nil {
		return err
	}
	defer disk.Close()
	defer context.AfterFunc(ctx, func() { disk.Close() })()
	model := workload.NewModel(dataBytes)
	if err := model.Fill(disk); err != nil {
		return err
	}
	load := model.Start(disk, queueDepth)
	if err := load.Advance(ctx, writesPerPhase); err != nil {
		return err
	}

	step("Killing the primary, %s, with SIGKILL while %d writers are at work", primary, queueDepth)
	if err := s.Kill(primary); err != nil {
		return err
	}
	if err := load.Advance(ctx, writesPerPhase); err != nil {
		return err
	}
	stats, err := load.Stop()
	if err != nil {
		return err
	}
	after, err := s.Volume(ctx, volumeName)
	if err != nil {
		return err
	}
	describe(after)
	detail("pause: %.2f s, the longest wait among %d writes; none failed", stats.Pause.Seconds(), stats.Writes)

	step("Reading everything back from the surviving copy")
	if err := model.Verify(disk); err != nil {
		return fmt.Errorf("verification failed: %w", err)
	}
	detail("verified: all %d blocks (%d MiB) hold their last write", model.Blocks(), dataBytes>>20)

	step("Starting %s again and waiting for it to catch up", primary)
	if err := s.Start(ctx, primary); err != nil {
		return err
	}
	healed, err := s.AwaitVolume(ctx, volumeName, sandbox.Healthy)
	if err != nil {
		return err
	}
	describe(healed)
	return nil
}

func describe(v *sandbox.Volume) {
	detail("%s: %s, epoch %d, primary %s, in-sync backups %v",
		sandbox.Export(v.Name), &v.Spec.Size, v.Status.Epoch, v.Status.Primary, sandbox.Backups(v))
}

func step(format string, args ...any)   { fmt.Printf("==> "+format+"\n", args...) }
func detail(format string, args ...any) { fmt.Printf("    "+format+"\n", args...) }
