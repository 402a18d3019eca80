package sandbox

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// A long wait is polled less often, since each look costs the API server milliseconds.
const (
	pollInterval     = 50 * time.Millisecond
	longPollInterval = 250 * time.Millisecond
)

// hopeless marks an error that no further attempt can mend.
type hopeless struct{ error }

// Poll calls attempt until it succeeds. If ctx ends first, the error says why
// the last attempt failed.
func Poll(ctx context.Context, attempt func() error) error {
	var last error
	for began := time.Now(); ; {
		err := attempt()
		if err == nil {
			return nil
		}
		if final, ok := errors.AsType[hopeless](err); ok {
			return final.error
		}
		// An attempt that ctx cut short says less than the one before it.
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !ctxtime.Sleep(ctx, min(max(pollInterval, time.Since(began)/20), longPollInterval)) {
			return fmt.Errorf("%w: %w", context.Cause(ctx), last)
		}
	}
}
