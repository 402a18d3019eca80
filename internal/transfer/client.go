package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

const (
	// patience is how long one step may fail or wait before the transfer is given up.
	patience = 2 * time.Minute
	// cleanupPatience bounds each step of tidying up, which outlives the caller's context.
	cleanupPatience = 15 * time.Second
	apiTimeout      = 30 * time.Second
)

// Client transfers the images of one namespace.
type Client struct {
	config    *rest.Config
	api       client.Client
	namespace string
	// Progress hears how many bytes of the disk are done. total is negative if it is
	// not known. Note hears why a step is slow. They may be called from any goroutine.
	Progress func(done, total int64)
	Note     func(string)
}

// NewClient does not contact the server.
func NewClient(config *rest.Config, namespace string) (*Client, error) {
	bounded := rest.CopyConfig(config)
	bounded.Timeout = apiTimeout
	api, err := kubeapi.NewClient(bounded)
	return &Client{config: config, api: api, namespace: namespace, Progress: func(int64, int64) {}, Note: func(string) {}}, err
}

// final marks an error that trying again does not mend.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// persist repeats attempt until it succeeds, fails for good, or has failed for too long.
func (c *Client) persist(ctx context.Context, attempt func() error) error {
	start, noted := time.Now(), false
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := attempt()
		if _, isFinal := errors.AsType[final](err); err == nil || isFinal || apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
			return err
		}
		if time.Since(start) > patience {
			return fmt.Errorf("gave up after %v: %w", patience, err)
		}
		if !noted && time.Since(start) > 5*time.Second && ctx.Err() == nil {
			noted = true
			c.Note("Waiting: " + err.Error())
		}
		if err := ctxtime.Wait(ctx, pause); err != nil {
			return err
		}
	}
}
