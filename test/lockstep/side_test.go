// Package lockstep tests pairs of real QEMUs under COLO. Run it with "make test-lockstep".
package lockstep

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

const (
	lease = 4 * time.Second
	// attempts is how often a scenario is run if QEMU's own deadlock keeps ending it.
	attempts = 5
	// deadlockTime is how long that must last to be believed.
	deadlockTime = 5 * time.Second
)

func TestMain(m *testing.M) { rig.Main(m) }

// scene is one attempt at a scenario.
type scene struct {
	*rig.Cluster
	t       *testing.T
	volumes []string
	// machine is QEMU's command line, with first added for the first primary. flags are godwit lockstep's.
	machine, first, flags []string
	sides                 []*side
}

type deadlocked struct{}

// play runs a scenario to its end. An attempt that QEMU's deadlock ends proves nothing.
func play(t *testing.T, scenario func(*scene)) {
	testenv.Tool(t, "qemu-system-x86_64", "qemu-system-x86")
	c := rig.Shared(t)
	for attempt := range attempts {
		s := &scene{Cluster: c, t: t, volumes: []string{fmt.Sprint("root-", attempt), fmt.Sprint("data-", attempt)}}
		if s.attempt(scenario) {
			return
		}
		t.Logf("attempt %d does not count: the primary QEMU deadlocked on its own global lock", attempt+1)
		c.Start(c.Names()...)
	}
	t.Fatalf("QEMU deadlocked in all %d attempts, so nothing was shown", attempts)
}

func (s *scene) attempt(scenario func(*scene)) (finished bool) {
	defer func() {
		for _, d := range s.sides {
			if d.kill(); !finished {
				s.t.Logf("%s on %s:\n%s\nthe end of its console:\n%s", d.role, d.node, d.log.tail(20), d.console.tail(4))
			}
		}
		if cause := recover(); cause != nil && cause != (deadlocked{}) {
			panic(cause)
		}
	}()
	scenario(s)
	s.check()
	return true
}

// check looks for what ends a scenario early.
func (s *scene) check() {
	s.t.Helper()
	for _, d := range s.sides {
		if d.console.count("DISAGREE") > 0 {
			s.t.Fatalf("the guest on %s found that its disk and its memory disagree", d.node)
		}
		if d.role == "secondary" && d.console.count("guest: booted") > 0 {
			s.t.Fatalf("the guest booted again on %s", d.node)
		}
		if d.deadlocked() {
			panic(deadlocked{})
		}
	}
}

func (s *scene) until(what string, done func() bool) {
	s.t.Helper()
	for s.check(); !done(); s.check() {
		// The test's own timeout would end it without the logs.
		if end, ok := s.t.Deadline(); s.Ctx.Err() != nil || ok && time.Until(end) < 10*time.Second {
			s.t.Fatalf("gave up waiting until %s, and no QEMU is deadlocked", what)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// output collects what a process prints.
type output struct {
	mu   sync.Mutex
	text []byte
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text = append(o.text, p...)
	return len(p), nil
}

func (o *output) count(phrase string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return bytes.Count(o.text, []byte(phrase))
}

func (o *output) tail(n int) string {
	o.mu.Lock()
	defer o.mu.Unlock()
	lines := strings.Split(string(o.text), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

// side is one run of godwit lockstep, and its QEMU.
type side struct {
	*scene
	role, node   string
	process      *os.Process
	qemu         int
	console, log output
	exited       chan struct{}
	outcome      error
	// wire is the way to a secondary.
	wire *wire
	// blockedSince is when its QEMU last looked as if it might not be deadlocked.
	blockedSince time.Time
}

func (s *scene) start(role, node string, machine ...string) *side {
	s.t.Helper()
	d := &side{scene: s, role: role, node: node, exited: make(chan struct{}), blockedSince: time.Now()}
	pidFile := filepath.Join(s.t.TempDir(), "pid")
	args := slices.Concat([]string{"lockstep", role}, s.volumes, []string{
		"--nbd-socket", s.Socket(node), "--log-level", "debug", "--lease", lease.String(), "--checkpoint-interval", "300ms",
	}, s.flags)
	if role == "secondary" {
		address, err := sandbox.FreeAddress()
		s.Must(err)
		others := slices.DeleteFunc(slices.Clone(s.sides), (*side).hasExited)
		d.wire = newWire(s.t, address, others[0].avoidDeadlock)
		args = append(args, "--listen", address, "--advertise", d.wire.address())
	}
	args = slices.Concat(args, []string{"--"}, s.machine, machine, []string{
		"-accel", "tcg", "-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-name", "guest,debug-threads=on", "-pidfile", pidFile,
	})
	cmd := exec.Command(rig.Programs(s.t).Godwit, args...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &d.console, &d.log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	s.Must(cmd.Start())
	d.process, s.sides = cmd.Process, append(s.sides, d)
	// This waits for QEMU too, which shares the pipes.
	go func() {
		d.outcome = cmd.Wait()
		close(d.exited)
	}()
	d.awaitRunning("QEMU starts", func() bool {
		text, _ := os.ReadFile(pidFile)
		d.qemu, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return d.qemu != 0
	})
	return d
}

func (d *side) hasExited() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}

func (d *side) awaitRunning(what string, done func() bool) {
	d.t.Helper()
	d.until(what+" on "+d.node, func() bool {
		if d.hasExited() {
			d.t.Fatalf("the %s on %s ended before %s: %v", d.role, d.node, what, d.outcome)
		}
		return done()
	})
}

// awaitMore waits for a phrase to be printed n more times.
func (d *side) awaitMore(o *output, n int, phrase string) {
	d.t.Helper()
	n += o.count(phrase)
	d.awaitRunning(fmt.Sprintf("%q comes", phrase), func() bool { return o.count(phrase) >= n })
}

func (d *side) awaitLog(phrase string) {
	d.t.Helper()
	d.awaitRunning(fmt.Sprintf("%q is logged", phrase), func() bool { return d.log.count(phrase) > 0 })
}

func (d *side) awaitCheckpoints(n int) { d.awaitMore(&d.log, n, "msg=checkpoint") }

// awaitCounting waits until the guest has checked its disks that many more times.
func (d *side) awaitCounting(n int) { d.awaitMore(&d.console, n, "guest: count ") }

// awaitFailure requires the command, and its QEMU, to end with an error.
func (d *side) awaitFailure() {
	d.t.Helper()
	if d.until("the "+d.role+" on "+d.node+" ends", d.hasExited); d.outcome == nil {
		d.t.Fatalf("the %s on %s ended without an error", d.role, d.node)
	}
}

func (d *side) signal(signal syscall.Signal) { d.Must(d.process.Signal(signal)) }

func (d *side) kill() {
	if err := d.process.Kill(); err != nil && !errors.Is(err, os.ErrProcessDone) {
		d.t.Error(err)
	}
	<-d.exited
}

func (d *side) proc(thread int, file string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/%s", d.qemu, thread, file))
	return string(text)
}

// mayRun reports whether QEMU is there, and not stopped by a signal.
func (d *side) mayRun() bool {
	_, state, _ := strings.Cut(d.proc(d.qemu, "status"), "State:\t")
	return !d.hasExited() && state != "" && !strings.ContainsAny(state[:1], "TZX")
}

func (d *side) threads() (ids []int) {
	threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", d.qemu))
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		ids = append(ids, id)
	}
	return ids
}

// thread returns the ID of QEMU's thread whose name has that part, or zero.
func (d *side) thread(name string) int {
	for _, id := range d.threads() {
		if strings.Contains(d.proc(id, "comm"), name) {
			return id
		}
	}
	return 0
}

// avoidDeadlock steps around a bug of QEMU 7.2's emulator. In a checkpoint the migration
// thread waits for the guest's as if it held the global lock, and is left holding it
// twice. It need not wait if all threads share a core, on which it always runs last.
// If any of this is refused, the deadlock is only more likely.
func (d *side) avoidDeadlock() {
	var cores unix.CPUSet
	if d.hasExited() || unix.SchedGetaffinity(0, &cores) != nil {
		return
	}
	// Tests that run side by side get different cores, if they can.
	for core, skip := 0, int(pinned.Add(1))%cores.Count(); ; core++ {
		if cores.IsSet(core) {
			if skip--; skip < 0 {
				cores.Zero()
				cores.Set(core)
				break
			}
		}
	}
	for _, thread := range d.threads() {
		_ = unix.SchedSetaffinity(thread, &cores)
	}
	if migration := d.thread("live_migration"); migration != 0 {
		_ = unix.SchedSetAttr(migration, &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0)
	}
}

var pinned atomic.Int32

// deadlocked recognises that bug: the main loop, the migration thread and the guest's all
// wait for a lock. Were QEMU waiting for a disk or for its stream, one would be in poll or read.
func (d *side) deadlocked() bool {
	locked := func(thread int) bool {
		return strings.HasPrefix(d.proc(thread, "syscall"), fmt.Sprint(unix.SYS_FUTEX, " "))
	}
	if !locked(d.qemu) || !d.mayRun() || !locked(d.thread("live_migration")) || !locked(d.thread("TCG")) {
		d.blockedSince = time.Now()
	}
	return time.Since(d.blockedSince) > deadlockTime
}
