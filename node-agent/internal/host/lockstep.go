package host

import (
	"errors"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// ErrNotHeld means that a diversion has ended, or that the copy is not ready for one.
var ErrNotHeld = errors.New("the copy is not held for a secondary VM")

// Diversion takes a follower's changes in place of its log.
type Diversion interface {
	// Forward ends the stream if it fails.
	Forward(rep.Change) error
	// Delay is the pause that the primary is to make per MiB written.
	Delay() time.Duration
	// Cut says that no more changes will come, and Fail that the copy is out of service.
	Cut()
	Fail(error)
}

// Secondary returns the node that the volume's secondary VM runs on, if it has one.
func (h *Host) Secondary() rep.Node { return h.config.Membership.Secondary }

// Divert holds the copy where it stands, and sends the primary's changes to d.
func (h *Host) Divert(d Diversion) error {
	c := h.copy
	if c == nil || !c.Hold() {
		return ErrNotHeld
	}
	if err := c.store.Hold(); err != nil {
		c.Unhold()
		return err
	}
	c.diversion = d
	return nil
}

// Diverted lets use change the copy that is held for d.
func (h *Host) Diverted(d Diversion, use func(*replica.Store) error) error {
	if h.copy == nil || h.copy.diversion != d {
		return ErrNotHeld
	}
	return use(h.copy.store)
}

// Undivert makes the copy an ordinary one again. d must have stopped using its log.
func (h *Host) Undivert(d Diversion) {
	c := h.copy
	if c == nil || c.diversion != d {
		return
	}
	h.out.Now, c.diversion = h.env.Now(), nil
	c.Unhold()
	if err := c.store.Resolve(); err != nil {
		h.fail(err)
	}
}

// apply stores a primary's change, or diverts it. A diversion's failure is not the copy's.
func (c *openCopy) apply(change rep.Change) error {
	if c.diversion == nil {
		return c.store.Apply(change)
	}
	if err := c.diversion.Forward(change); err != nil {
		return fmt.Errorf("%w: %s", replica.ErrOutOfStep, err.Error())
	}
	return nil
}

// tendDiversion returns the delay that the diversion asks for.
func (c *openCopy) tendDiversion() time.Duration {
	if !c.Following() {
		c.diversion.Cut()
	}
	return c.diversion.Delay()
}
