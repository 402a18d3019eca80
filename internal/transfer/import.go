package transfer

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/imagefile"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/limits"
	"github.com/godwit-storage/godwit/internal/sparse"
)

const (
	batchesInFlight = 3
)

// load is one import.
type load struct {
	*Client
	image  *imagefile.Image
	volume *v1alpha1.ReplicatedVolume
	// created says that this import made the volume, and begun that it may have written to it.
	created, begun bool
	// started is by the wall clock, which runs on while the machine sleeps.
	started time.Time
}

// Import loads an image into a volume, and returns the image's size once all of
// it is flushed. A volume that does not exist is created with that many replicas
// (zero for the default), and is deleted again if the import fails.
func (c *Client) Import(ctx context.Context, image *imagefile.Image, name string, replicas int32) (int64, error) {
	l := &load{Client: c, image: image, volume: &v1alpha1.ReplicatedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: c.namespace, Name: name}}}
	err := c.api.Get(ctx, client.ObjectKeyFromObject(l.volume), l.volume)
	missing := apierrors.IsNotFound(err)
	if !missing && err != nil {
		return 0, err
	}
	if !missing && image.Size > kubeapi.WantedSize(l.volume) {
		return 0, tooSmall(l.volume, image.Size)
	}
	// The ticket comes first, so that a VM that waits for the claim does not get ahead of it.
	t, err := c.request(ctx, v1alpha1.ImageTransferSpec{Direction: v1alpha1.TransferImport, Volume: name})
	if err != nil {
		return 0, err
	}
	defer c.withdraw(ctx, t)
	if missing {
		l.volume.Spec = v1alpha1.ReplicatedVolumeSpec{Size: quantity(max(image.Size, limits.MinVolumeBytes)), Replicas: replicas}
		if err := c.api.Create(context.WithoutCancel(ctx), l.volume); err != nil {
			return 0, err
		}
		l.created, l.started = true, time.Now().Round(0)
	}
	size, err := l.run(ctx, t)
	if err != nil {
		return 0, l.abandon(ctx, t, err)
	}
	return size, nil
}

func (l *load) run(ctx context.Context, t *ticket) (size int64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	p, err := l.connect(ctx, t)
	if err != nil {
		return 0, err
	}
	var mu sync.Mutex
	var done int64
	l.Progress(0, l.image.Size)
	group, sending := errgroup.WithContext(ctx)
	group.SetLimit(batchesInFlight)
	err = l.image.Read(sending, func(batch *sparse.Batch) error {
		if err := l.makeRoom(sending, batch.To); err != nil {
			return err
		}
		l.begun, size = true, batch.To
		group.Go(func() error {
			err := l.send(sending, p, batch)
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				done += batch.To - batch.From
				l.Progress(done, l.image.Size)
			}
			return err
		})
		return nil
	})
	// A batch's failure is why the reading stopped, if it did.
	if failure := group.Wait(); failure != nil {
		return 0, failure
	}
	return size, err
}

func (l *load) send(ctx context.Context, p *portal, batch *sparse.Batch) error {
	// A new volume is zeros already. One that grows is written to all the same, which waits for the growth.
	if l.created && l.image.Size >= 0 && len(batch.Extents) == 0 {
		return nil
	}
	encoded := batch.Encode()
	return l.persist(ctx, func() error {
		_, err := p.do(ctx, http.MethodPut, "", encoded)
		return err
	})
}

// makeRoom grows a new volume as a pipe delivers. It cannot grow ahead, since no volume shrinks.
func (l *load) makeRoom(ctx context.Context, size int64) error {
	if size <= kubeapi.WantedSize(l.volume) {
		return nil
	}
	if !l.created {
		return tooSmall(l.volume, size)
	}
	grown := l.volume.DeepCopy()
	grown.Spec.Size = quantity(size)
	err := l.persist(ctx, func() error { return l.api.Patch(ctx, grown, client.MergeFrom(l.volume)) })
	l.volume.Spec.Size = grown.Spec.Size
	return err
}

// abandon says what a failure has left behind.
func (l *load) abandon(ctx context.Context, t *ticket, cause error) error {
	if errors.Is(cause, context.Canceled) {
		cause = errors.New("interrupted")
	}
	// A volume that someone else began to use is no longer ours to delete.
	if l.created && call.Reason(cause) != ReasonInUse {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupPatience)
		defer cancel()
		var now v1alpha1.ReplicatedVolume
		err := l.api.Get(ctx, client.ObjectKeyFromObject(l.volume), &now)
		if err == nil && !l.owns(&now, t) {
			return fmt.Errorf("%w; the new volume may be incomplete, and is kept because others may have used it since", cause)
		} else if err == nil {
			err = l.api.Delete(ctx, l.volume, client.Preconditions{UID: &l.volume.UID})
		}
		if client.IgnoreNotFound(err) != nil {
			return fmt.Errorf("%w; the new volume is incomplete, and could not be deleted: %w", cause, err)
		}
		return fmt.Errorf("%w; the new volume was deleted", cause)
	}
	if l.begun {
		return fmt.Errorf("%w; the volume may be partly overwritten", cause)
	}
	return cause
}

// owns reports whether nobody else can have written to the new volume. An import that
// was suspended has lost its ticket, and may wake long after the volume was filled anew.
func (l *load) owns(v *v1alpha1.ReplicatedVolume, t *ticket) bool {
	if len(v.Status.Attachments) == 0 {
		return !meta.IsStatusConditionTrue(t.Status.Conditions, v1alpha1.ConditionReady) && time.Since(l.started) < patience+apiTimeout
	}
	return slices.ContainsFunc(v.Status.Attachments[0].Pods, func(h v1alpha1.Holder) bool { return string(h.UID) == attachment.ImportPrefix+t.Name })
}

func tooSmall(v *v1alpha1.ReplicatedVolume, size int64) error {
	needed := quantity(size)
	return fmt.Errorf("the volume is too small: it has %s and the image needs at least %s: raise its spec.size, or name a new volume", &v.Spec.Size, &needed)
}

func quantity(size int64) resource.Quantity { return *resource.NewQuantity(size, resource.BinarySI) }
