package csi

import (
	"context"
	"errors"
	"fmt"
	"sync"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/mounts"
)

// release gives up this node's abandoned attachment. Its mounts and its device are
// left to the kubelet's calls, and fail whatever process still uses them.
func (n *node) release(ctx context.Context, volume string, grant int64, r record) error {
	if err := n.writeOut(ctx, volume, grant, r); err != nil {
		return err
	}
	return n.revoke(ctx, volume, grant)
}

func (n *node) revoke(ctx context.Context, volume string, grant int64) error {
	err := editStatus(ctx, n.API, volume, func(s *v1alpha1.ReplicatedVolumeStatus) { attachment.Revoke(s, grant) })
	if err != nil && !errors.Is(err, errNoVolume) {
		return err
	}
	n.Log.Info("attachment released", "volume", volume, "grant", grant)
	return nil
}

// writeOut puts all that the kernel caches for a grant on the volume's disks. It
// asks nothing of the API server first, so it also works while that is away.
//
// It waits for as long as the volume does. Writes that fail are only logged: the
// kernel has dropped them, so a second try would report success and save nothing.
func (n *node) writeOut(ctx context.Context, volume string, grant int64, r record) error {
	d := Device{Volume: volume, Grant: grant}
	devices, err := n.Devices.List(volume)
	device, attached := devices[d]
	if err != nil || !attached {
		return err
	}
	defer n.renewReleasing(ctx, volume)()
	// Wait here rather than in the kernel, where the wait cannot be cancelled and
	// keeps the keeper's container from ending.
	if err := n.Devices.Await(ctx, d); err != nil {
		return fmt.Errorf("wait for the volume to answer: %w", err)
	}
	var outcomes []error
	for path, t := range r.Targets {
		if t.FSType != "" && mounts.Shows(path, device) {
			outcomes = append(outcomes, mounts.SyncFolder(ctx, n.chores(volume), path))
			break
		}
	}
	for _, err := range append(outcomes, mounts.SyncDevice(ctx, n.chores(volume), device)) {
		if errors.Is(err, mounts.ErrWriteOut) {
			n.Log.Warn("cannot sync a device, as is usual once its grant is revoked; anything that it cached is lost",
				"volume", volume, "grant", grant, "error", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// renewReleasing tells others that this node is at work, until stop is called. A
// step that takes less than one period costs no request. It outlasts its caller's
// context, as the step does.
func (n *node) renewReleasing(ctx context.Context, volume string) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for ctxtime.Sleep(ctx, attachment.Renewal) {
			// A renewal that fails is made up for by the next.
			err := editStatus(ctx, n.API, volume, func(s *v1alpha1.ReplicatedVolumeStatus) {
				if a := attachment.On(s, n.Node); a != nil {
					a.Releasing = new(metav1.NowMicro())
				}
			})
			if errors.Is(err, errNoVolume) {
				n.Devices.Abandon(volume)
			}
		}
	})
	return func() { cancel(); renewer.Wait() }
}
