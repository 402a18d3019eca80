package limits

import (
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// The most connections that each port keeps open.
const (
	// MaxPortalConnections counts guests, exports and imports, at one controller.
	MaxPortalConnections = 4096
	// MaxCallConnections counts the calls to one agent, from other agents and the controller.
	MaxCallConnections = 16384
)

// Listener returns l with at most so many connections open. It closes any more at once,
// where netutil.LimitListener would leave their callers to wait, and says so in the log.
func Listener(l net.Listener, most int64, log *slog.Logger) net.Listener {
	return &listener{Listener: l, most: most, log: log, warnings: rate.Sometimes{Interval: 10 * time.Second}}
}

type listener struct {
	net.Listener
	most     int64
	open     atomic.Int64
	log      *slog.Logger
	warnings rate.Sometimes
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Add(1) <= l.most {
			return &counted{conn, sync.OnceFunc(func() { l.open.Add(-1) })}, nil
		}
		l.open.Add(-1)
		l.warnings.Do(func() {
			l.log.Warn("turned a caller away: the port has its most connections open, so find what holds them",
				"port", l.Addr(), "limit", l.most, "from", conn.RemoteAddr())
		})
		conn.Close()
	}
}

type counted struct {
	net.Conn
	uncount func()
}

func (c *counted) Close() error {
	c.uncount()
	return c.Conn.Close()
}
