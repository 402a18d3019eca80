// Package sandbox runs a real Godwit cluster in one folder, with no root and no
// containers: etcd, kube-apiserver, the controller and the agents, each a
// process of its own. All state is in the folder, so separate commands can work
// on one sandbox. It needs Linux.
//
// Up must not run at the same time as another method of the same Sandbox. The
// other methods are safe for concurrent use.
package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/internal/sandbox/netns"
)

// The names of the processes, besides node-1, node-2 and so on.
const (
	Etcd       = "etcd"
	APIServer  = "apiserver"
	Controller = "controller"
	// Relay belongs to a link, and no method takes its name.
	Relay = "relay"
)

// Namespace is where the controller and the agents keep their own objects.
const Namespace = "godwit-system"

const (
	nodesMax = 64
	// stopGrace is how long a process has between SIGTERM and SIGKILL.
	stopGrace  = 10 * time.Second
	storedFile = "sandbox.json"
)

// Options apply to the processes that one Sandbox value starts.
type Options struct {
	Programs Programs
	// Detach lets the processes outlive this one. Otherwise they die with it.
	Detach bool
	// SharePriorities keeps the processes in this one's session. A kernel with
	// autogroups gives each session an equal share, whatever its threads' priorities.
	SharePriorities bool
	// Flags adds to the command line of the controller or a node, by name.
	Flags map[string][]string
	// Hosts puts processes into network namespaces, by name. The others are on
	// loopback, which those cannot reach. It must not change between starts.
	Hosts map[string]netns.Host
}

// Sandbox is a handle on the cluster in one folder.
type Sandbox struct {
	dir     string
	options Options
	stored  stored
	http    *http.Client
	client  client.Client
}

// New returns a handle on dir, which need not exist until Up is called.
func New(dir string, options Options) (*Sandbox, error) {
	if dir == "" {
		return nil, errors.New("the name of the sandbox's folder is empty")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	return &Sandbox{dir: dir, options: options}, nil
}

// NewTemporary returns a handle on a new temporary folder, for Destroy to remove.
func NewTemporary(options Options) (*Sandbox, error) {
	dir, err := os.MkdirTemp("", "godwit-")
	if err != nil {
		return nil, err
	}
	return New(dir, options)
}

// Open returns a handle on the sandbox that an earlier Up left in dir.
func Open(dir string, options Options) (*Sandbox, error) {
	s, err := New(dir, options)
	if err != nil {
		return nil, err
	}
	if err := s.load(); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no sandbox in %s; sandbox up makes one", s.dir)
	} else if err != nil {
		return nil, err
	}
	return s, s.connect()
}

// Up starts whatever is not running, and returns when the cluster is ready.
// After a failure it leaves the processes as they are.
func (s *Sandbox) Up(ctx context.Context, shape Shape) error {
	if err := shape.validate(); err != nil {
		return err
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	return s.locked(func() error {
		if err := s.configure(shape); err != nil {
			return err
		}
		if err := s.start(ctx, s.etcd()); err != nil {
			return err
		}
		if err := s.start(ctx, s.apiServer()); err != nil {
			return err
		}
		if err := s.install(ctx); err != nil {
			return err
		}
		daemons := []daemon{s.controller()}
		for _, node := range s.Nodes() {
			daemons = append(daemons, s.agent(node))
		}
		return s.startLinked(ctx, daemons)
	})
}

// Start starts the named processes unless they are running, and returns when
// they are ready.
func (s *Sandbox) Start(ctx context.Context, names ...string) error {
	if err := s.known(names); err != nil {
		return err
	}
	var daemons []daemon
	for _, name := range names {
		switch name {
		case Etcd:
			daemons = append(daemons, s.etcd())
		case APIServer:
			daemons = append(daemons, s.apiServer())
		case Controller:
			daemons = append(daemons, s.controller())
		default:
			daemons = append(daemons, s.agent(name))
		}
	}
	if slices.Contains(names, APIServer) && !slices.Contains(names, Etcd) {
		daemons = append(daemons, s.etcd())
	}
	return s.locked(func() error { return s.startLinked(ctx, daemons) })
}

// Kill sends SIGKILL to the named processes at once, and returns when they are gone.
func (s *Sandbox) Kill(names ...string) error {
	if err := s.known(names); err != nil {
		return err
	}
	return kill(s.processes(names)...)
}

// Stop sends SIGTERM to the named processes, and returns when they are gone.
func (s *Sandbox) Stop(names ...string) error {
	if err := s.known(names); err != nil {
		return err
	}
	return terminate(stopGrace, s.processes(names)...)
}

// Signal sends a signal, such as SIGSTOP, to a process if it is running.
func (s *Sandbox) Signal(name string, signal syscall.Signal) error {
	if err := s.known([]string{name}); err != nil {
		return err
	}
	return s.process(name).signal(signal)
}

// Down stops every process and keeps the data.
func (s *Sandbox) Down() error {
	return s.locked(func() error {
		return errors.Join(
			s.Stop(append(s.Nodes(), Controller)...),
			// The API server has no state, and is slow to leave while it is watched.
			s.Kill(APIServer),
			s.Stop(Etcd),
			s.stopLinks(),
		)
	})
}

// Destroy kills every process and removes the folder.
func (s *Sandbox) Destroy() error {
	if err := errors.Join(s.Kill(s.Names()...), s.stopLinks()); err != nil {
		return err
	}
	return os.RemoveAll(s.dir)
}

// Dir returns the absolute path of the sandbox's folder.
func (s *Sandbox) Dir() string { return s.dir }

// Nodes returns the names of the nodes.
func (s *Sandbox) Nodes() []string {
	nodes := make([]string, s.stored.Nodes)
	for i := range nodes {
		nodes[i] = NodeName(i + 1)
	}
	return nodes
}

// NodeName returns the name of a node. Numbers start at 1.
func NodeName(number int) string { return fmt.Sprintf("node-%d", number) }

// Names returns the names of all the processes.
func (s *Sandbox) Names() []string { return append(s.Nodes(), Controller, APIServer, Etcd) }

// Running reports whether a process is alive, even if it is stopped by a signal.
func (s *Sandbox) Running(name string) bool { return s.process(name).running() }

// Pid returns the ID of a process, or zero if it has ended.
func (s *Sandbox) Pid(name string) int { return s.process(name).state().pid }

// Log returns the path of a process's log.
func (s *Sandbox) Log(name string) string { return s.process(name).path("log") }

// LogTails returns the last lines of the logs of the nodes and the controller.
func (s *Sandbox) LogTails(lines int) string {
	var tails strings.Builder
	for _, p := range s.processes(append(s.Nodes(), Controller)) {
		tails.WriteString(p.logTail(lines))
	}
	return tails.String()
}

func (s *Sandbox) known(names []string) error {
	for _, name := range names {
		if !slices.Contains(s.Names(), name) {
			return fmt.Errorf("no process is named %q; this sandbox has %s", name, strings.Join(s.Names(), ", "))
		}
	}
	return nil
}

func (s *Sandbox) locked(do func() error) error {
	held, err := lock(s.path("lock"))
	if err != nil {
		return err
	}
	defer held.Close()
	return do()
}

func (s *Sandbox) path(elements ...string) string {
	return filepath.Join(s.dir, filepath.Join(elements...))
}

func (s *Sandbox) process(name string) process { return process{name: name, dir: s.path(name)} }

func (s *Sandbox) processes(names []string) []process {
	processes := make([]process, len(names))
	for i, name := range names {
		processes[i] = s.process(name)
	}
	return processes
}
