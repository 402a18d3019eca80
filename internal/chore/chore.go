// Package chore has the keeper run, for the agent, whatever may wait for a block
// device's I/O.
//
// No signal ends such a wait. In the agent's container it would outlast a SIGKILL,
// and keep the next agent, which alone could serve the I/O, from starting. Each
// chore is a process of its own, so that no thread of the keeper waits either.
package chore

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sockpath"
)

const (
	// SocketName is the keeper's socket for chores, in the run folder.
	SocketName = "chores.sock"
	lockName   = "chores.lock"
	retryPause = 20 * time.Millisecond
)

// ErrFailed says that a program ran to its end and reported a failure. After any
// other error it may have done all of its work, or none.
var ErrFailed = errors.New("failed")

// Queue runs the chores of one subject one at a time, whichever agent asked for them.
type Queue struct {
	// RunDir is the run folder of the agent and the keeper.
	RunDir  string
	Subject string
}

// Run runs a program in the keeper's container. ctx ends only the waits for earlier
// chores and for a keeper: one that has started may need its device served until it ends.
func (q Queue) Run(ctx context.Context, program string, args ...string) error {
	return q.run(ctx, program, append([]string{program}, args...)...)
}

// Wait returns once no chore of the subject is left, such as a dead agent's.
func (q Queue) Wait(ctx context.Context) error {
	lock, err := q.lock(ctx)
	if err != nil {
		return err
	}
	return lock.Close()
}

func (q Queue) run(ctx context.Context, name string, command ...string) error {
	lock, err := q.lock(ctx)
	if err != nil {
		return err
	}
	defer lock.Close()
	conn, err := q.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	var outcome reply
	if err = send(conn, request{Version: version, Command: command}, unix.UnixRights(int(lock.Fd()))); err == nil {
		_, err = receive(conn, &outcome)
	}
	switch {
	case err != nil:
		return fmt.Errorf("have the keeper run %s: %w", name, err)
	case outcome.Exited:
		return fmt.Errorf("%s %w: %s", name, ErrFailed, outcome.Error)
	case outcome.Error != "":
		return fmt.Errorf("%s: %s", name, outcome.Error)
	}
	return nil
}

// lock takes the subject's byte of the lock file. The lock belongs to the open
// file, which travels with the request and on to the chore's process. So it is held
// without a gap until the chore ends, whoever dies meanwhile.
func (q Queue) lock(ctx context.Context) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(q.RunDir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(q.Subject))
	span := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(hash.Sum64() >> 2), Len: 1}
	if err := retry(ctx, func() error { return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &span) }, unix.EAGAIN); err != nil {
		file.Close()
		return nil, fmt.Errorf("wait for the keeper to finish earlier work on %s: %w", q.Subject, err)
	}
	return file, nil
}

func (q Queue) dial(ctx context.Context) (conn *net.UnixConn, err error) {
	path := filepath.Join(q.RunDir, SocketName)
	if err := retry(ctx, func() error {
		return sockpath.With(path, func(short string) (err error) {
			conn, err = net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: short})
			return err
		})
	}, unix.ENOENT, unix.ECONNREFUSED, unix.EAGAIN); err != nil {
		return nil, fmt.Errorf("wait for \"godwit keeper\" at %s: %w", path, err)
	}
	return conn, nil
}

// retry makes at least one attempt, and more while the error is a passing one.
func retry(ctx context.Context, attempt func() error, passing ...unix.Errno) error {
	for {
		err := attempt()
		if errno, _ := errors.AsType[unix.Errno](err); !slices.Contains(passing, errno) {
			return err
		}
		if !ctxtime.Sleep(ctx, retryPause) {
			return ctx.Err()
		}
	}
}
