package farcopy

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/godwit-storage/godwit/internal/call"
)

const (
	// FirstRedial and LastRedial bound the pause between two sessions.
	FirstRedial = 100 * time.Millisecond
	LastRedial  = 2 * time.Second
	// offerTimeout lets the far site create and place its volume.
	offerTimeout = 30 * time.Second
)

// Redial returns the pause after a session that has just failed, given the one before it.
func Redial(pause time.Duration, began time.Time) time.Duration {
	if time.Since(began) > LastRedial {
		return FirstRedial
	}
	return min(2*pause, LastRedial)
}

// Offer asks a site's gateway, over conn, for a session with a far copy.
func Offer[In any](ctx context.Context, conn net.Conn, site string, open func(context.Context, net.Conn, In) (net.Conn, error), in In) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, offerTimeout)
	defer cancel()
	conn, err := open(ctx, conn, in)
	if refused, ok := errors.AsType[*call.Error](err); ok {
		err = call.Refuse(call.Word(refused.Reason), "site %s: %.1000s", site, refused.Message)
	}
	return conn, err
}
