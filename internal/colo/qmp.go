package colo

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// maxLineBytes bounds one message from QEMU.
const maxLineBytes = 1 << 20

var errMonitorClosed = errors.New("QEMU has closed its monitor")

type object = map[string]any

// monitor is a QMP client. It is safe for concurrent use.
type monitor struct {
	conn *net.UnixConn
	// closed is closed once QEMU has hung up, and all that it said has been heard.
	closed chan struct{}

	mu      sync.Mutex
	lastID  int
	pending map[int]chan<- message
	// awaited has a channel for each kind of event that is waited for.
	awaited map[string]chan struct{}
	// poweredOff means that QEMU has said that it ends on the guest's or a user's wish.
	poweredOff bool
}

type message struct {
	ID     int             `json:"id"`
	Return json.RawMessage `json:"return"`
	Error  *struct {
		Desc string `json:"desc"`
	} `json:"error"`
	Event string `json:"event"`
	Data  struct {
		Reason any `json:"reason"`
	} `json:"data"`
}

func newMonitor(conn *net.UnixConn) *monitor {
	return &monitor{conn: conn, closed: make(chan struct{}), pending: map[int]chan<- message{}, awaited: map[string]chan struct{}{}}
}

// listen passes on QEMU's answers and events until it hangs up.
func (m *monitor) listen(from io.Reader) {
	defer close(m.closed)
	lines := bufio.NewScanner(from)
	for lines.Buffer(nil, maxLineBytes); lines.Scan(); {
		var heard message
		if json.Unmarshal(lines.Bytes(), &heard) != nil {
			continue
		}
		m.mu.Lock()
		if answer := m.pending[heard.ID]; answer != nil {
			answer <- heard
			delete(m.pending, heard.ID)
		}
		if event := m.awaited[heard.Event]; event != nil {
			close(event)
			delete(m.awaited, heard.Event)
		}
		if reason := heard.Data.Reason; heard.Event == "SHUTDOWN" && reason != "host-signal" && reason != "host-error" {
			m.poweredOff = true
		}
		m.mu.Unlock()
	}
}

// next returns a channel that the next such event closes.
func (m *monitor) next(event string) <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.awaited[event] == nil {
		m.awaited[event] = make(chan struct{})
	}
	return m.awaited[event]
}

func (m *monitor) do(ctx context.Context, command string, arguments object) error {
	_, err := m.call(ctx, command, arguments, nil)
	return err
}

// status makes a query whose answer has a status.
func (m *monitor) status(ctx context.Context, query string) (string, error) {
	var answer struct{ Status string }
	raw, err := m.call(ctx, query, nil, nil)
	if err == nil {
		err = json.Unmarshal(raw, &answer)
	}
	return answer.Status, err
}

// give passes a socket to QEMU under a name, and closes it here.
func (m *monitor) give(ctx context.Context, name string, socket *os.File) error {
	defer socket.Close()
	_, err := m.call(ctx, "getfd", object{"fdname": name}, unix.UnixRights(int(socket.Fd())))
	return err
}

func (m *monitor) call(ctx context.Context, command string, arguments object, rights []byte) (json.RawMessage, error) {
	answer := make(chan message, 1)
	m.mu.Lock()
	m.lastID++
	request := object{"execute": command, "id": m.lastID}
	m.pending[m.lastID] = answer
	m.mu.Unlock()
	if arguments != nil {
		request["arguments"] = arguments
	}
	line, err := json.Marshal(request)
	if err == nil {
		_, _, err = m.conn.WriteMsgUnix(line, rights, nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %w", command, errMonitorClosed, err)
	}
	select {
	case heard := <-answer:
		if heard.Error != nil {
			return nil, fmt.Errorf("QEMU refused %s: %s", command, heard.Error.Desc)
		}
		return heard.Return, nil
	case <-m.closed:
		return nil, errMonitorClosed
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// socketPair returns two ends of a stream.
func socketPair() (a, b *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("create a socket pair: %w", err)
	}
	return os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket"), nil
}

// pipeTo returns our end of a stream, and the end that is for QEMU.
func pipeTo() (*net.UnixConn, *os.File, error) {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, nil, err
	}
	defer ours.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		theirs.Close()
		return nil, nil, err
	}
	return conn.(*net.UnixConn), theirs, nil
}

// connect returns our end of a stream whose other end QEMU has under a name. It is closed when ctx ends.
func (m *monitor) connect(ctx context.Context, name string) (*net.UnixConn, error) {
	conn, theirs, err := pipeTo()
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	return conn, m.give(ctx, name, theirs)
}
