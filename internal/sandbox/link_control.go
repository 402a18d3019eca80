package sandbox

import (
	"context"
	"fmt"

	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

func (l *Link) steer(do func(*relay.Panel)) error {
	panel, err := relay.OpenPanel(l.path(0, panelFile))
	if err != nil {
		return err
	}
	do(panel)
	return panel.Close()
}

// Reshape changes the rate and the round trip, of open connections too.
func (l *Link) Reshape(shape relay.Shape) error {
	if err := shape.Validate(); err != nil {
		return err
	}
	return l.steer(func(p *relay.Panel) { p.SetShape(shape) })
}

// Cut silences the link until Restore. Neither end is told.
func (l *Link) Cut() error { return l.steer(func(p *relay.Panel) { p.SetCut(true) }) }

// Pid returns the process ID of the relay.
func (l *Link) Pid() int { return l.relay().state().pid }

// Restore ends a cut. The connections that neither end has given up go on.
func (l *Link) Restore() error { return l.steer(func(p *relay.Panel) { p.SetCut(false) }) }

// Reset breaks every open connection, and loses what was in flight.
func (l *Link) Reset(ctx context.Context) error {
	return l.locked(func() error {
		if err := kill(l.relay().process); err != nil {
			return err
		}
		return l.by.start(ctx, l.relay())
	})
}

// Sent returns the bytes that have ever crossed from one of the two sandboxes to
// the other, with TLS and without TCP's and IP's headers.
func (l *Link) Sent(from *Sandbox) (bytes int64, err error) {
	end := l.endOf(from)
	if end < 0 {
		return 0, fmt.Errorf("%s is not an end of this link", from.dir)
	}
	err = l.steer(func(p *relay.Panel) { bytes = p.Sent(end) })
	return bytes, err
}
