package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/sockpath"
	"github.com/godwit-storage/godwit/node-agent/internal/device/descriptor"
)

// Client is the agent's side. Its methods are safe for concurrent use.
type Client struct {
	socket   string
	log      *slog.Logger
	warnings rate.Sometimes

	mu   sync.Mutex
	held descriptors

	// talk guards the connection, and is taken before mu.
	talk sync.Mutex
	conn *net.UnixConn
	// kept names what the keeper on conn has.
	kept map[string]bool
}

// NewClient returns a client of the keeper that runs in dir.
func NewClient(dir string, log *slog.Logger) *Client {
	return &Client{
		socket: filepath.Join(dir, socketName), log: log,
		warnings: rate.Sometimes{Interval: 10 * time.Second}, held: descriptors{},
	}
}

// Collect fetches the keeper's descriptors. Afterwards, one that the client lacks
// is lost: so it waits for a keeper that is slow, and only not for one that is dead.
func (c *Client) Collect(ctx context.Context) error {
	for {
		err := c.exchange()
		if err == nil || errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err := c.pause(ctx, err); err != nil {
			return err
		}
	}
}

// Share returns when a keeper has every descriptor that the client has.
func (c *Client) Share(ctx context.Context) error {
	for {
		err := c.exchange()
		if err == nil {
			return nil
		}
		if err := c.pause(ctx, err); err != nil {
			return err
		}
	}
}

// pause returns nil if it is worth trying again after cause.
func (c *Client) pause(ctx context.Context, cause error) error {
	if errors.Is(cause, errVersion) {
		return cause
	}
	c.warn(cause)
	select {
	case <-time.After(retryPause):
		return nil
	case <-ctx.Done():
		return fmt.Errorf("wait for \"godwit keeper\" at %s: %w (%w)", c.socket, ctx.Err(), cause)
	}
}

func (c *Client) warn(err error) {
	c.warnings.Do(func() {
		c.log.Warn("cannot reach the keeper; until it is back, FUSE devices would not survive a restart of the agent", "error", err)
	})
}

// Add gives a descriptor to the client. Call Share next.
func (c *Client) Add(name string, fd int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held.put(name, fd)
}

// Duplicate returns a copy of a descriptor for the caller to close, or
// fs.ErrNotExist.
func (c *Client) Duplicate(name string) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fd, ok := c.held[name]
	if !ok {
		return -1, fs.ErrNotExist
	}
	return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
}

// Has reports whether the client has a descriptor that has not ended.
func (c *Client) Has(name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	fd, ok := c.held[name]
	return ok && !descriptor.Ended(fd)
}

// Run gives the descriptors to each new keeper, until ctx ends.
func (c *Client) Run(ctx context.Context) {
	ticker := time.NewTicker(retryPause)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if c.connected() || c.live() == 0 {
			continue
		}
		if err := c.exchange(); err != nil {
			c.warn(err)
		} else {
			c.log.Info("the keeper has the devices again")
		}
	}
}

// Close closes the descriptors once a keeper has promised to stay, and at the
// latest after lingerTime. Nothing else may be running on the client.
func (c *Client) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), lingerTime)
	defer cancel()
	defer c.held.close()
	defer c.hangUp()
	for c.live() > 0 {
		if err := c.Share(ctx); err != nil {
			return fmt.Errorf("I/O on %d devices now fails: %w", len(c.held), err)
		}
		// A keeper that is stopping too either answers, and then waits for the
		// next agent, or hangs up, and then we wait for the next keeper.
		if c.conn.CloseWrite() == nil && expect(c.conn, done) == nil {
			break
		}
		c.hangUp()
	}
	return nil
}

func (c *Client) live() int {
	c.talk.Lock()
	defer c.talk.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held.prune()
	return len(c.held)
}

func (c *Client) connected() bool {
	c.talk.Lock()
	defer c.talk.Unlock()
	return c.connectedLocked()
}

func (c *Client) connectedLocked() bool { return c.conn != nil && descriptor.Connected(c.conn) }

func (c *Client) hangUp() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// exchange makes one attempt to leave both sides with every descriptor.
func (c *Client) exchange() (err error) {
	c.talk.Lock()
	defer c.talk.Unlock()
	defer func() {
		if err != nil {
			c.hangUp()
		}
	}()
	if !c.connectedLocked() {
		c.hangUp()
		if err := c.greet(); err != nil {
			return err
		}
	}
	if err := c.conn.SetDeadline(time.Now().Add(answerTime)); err != nil {
		return err
	}
	for _, m := range c.unshared() {
		if err := send(c.conn, m); err != nil {
			return err
		}
		if err := expect(c.conn, done); err != nil {
			return err
		}
		c.kept[m.name] = true
	}
	return nil
}

// unshared returns descriptors that stay open while talk is held, as pruning needs it.
func (c *Client) unshared() (holds []message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held.prune()
	for name := range c.kept {
		if _, ok := c.held[name]; !ok {
			delete(c.kept, name)
		}
	}
	for name, fd := range c.held {
		if !c.kept[name] {
			holds = append(holds, message{kind: hold, name: name, fd: fd})
		}
	}
	return holds
}

func (c *Client) greet() error {
	if err := sockpath.With(c.socket, func(short string) (err error) {
		c.conn, err = net.DialUnix(network, nil, &net.UnixAddr{Name: short})
		return err
	}); err != nil {
		return err
	}
	if err := errors.Join(c.conn.SetDeadline(time.Now().Add(answerTime)), send(c.conn, message{kind: hello})); err != nil {
		return err
	}
	c.kept = map[string]bool{}
	for {
		m, err := receive(c.conn)
		switch {
		case err != nil || m.kind == done:
			return err
		case m.kind != hold:
			return errMalformed
		}
		c.Add(m.name, m.fd)
		c.kept[m.name] = true
	}
}
