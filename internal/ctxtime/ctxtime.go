// Package ctxtime has waits that end with a context.
package ctxtime

import (
	"context"
	"time"
)

// Sleep reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Wait is Sleep for a caller that returns why ctx ended.
func Wait(ctx context.Context, d time.Duration) error {
	if Sleep(ctx, d) {
		return nil
	}
	return context.Cause(ctx)
}
