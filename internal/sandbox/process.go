package sandbox

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// exitTimeout bounds the wait for a process that has had SIGKILL.
	exitTimeout  = 30 * time.Second
	logTailBytes = 64 << 10
)

// process is a daemon whose files are in one folder: log, pid and identity.
// The identity tells it from a later process that was given the same pid.
type process struct {
	name string
	dir  string
}

func (p process) path(file string) string { return filepath.Join(p.dir, file) }

// launch starts cmd out of the reach of the terminal's signals, with its output in the log.
func (p process) launch(cmd *exec.Cmd, o Options) error {
	if err := os.MkdirAll(p.dir, 0o700); err != nil {
		return err
	}
	log, err := os.OpenFile(p.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: !o.SharePriorities, Setpgid: o.SharePriorities}
	if !o.Detach {
		cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", p.name, err)
	}
	// The child is reaped only after this, so its pid cannot have been reused.
	err = p.record(cmd.Process.Pid)
	go cmd.Wait() //nolint:errcheck // The log says why a daemon ended.
	if err != nil {
		return errors.Join(fmt.Errorf("record the pid of %s: %w", p.name, err), cmd.Process.Kill())
	}
	return nil
}

func (p process) record(pid int) error {
	state, err := inspect(pid)
	if err != nil {
		return err
	}
	if err := writeFile(p.path("identity"), []byte(state.identity)); err != nil {
		return err
	}
	return writeFile(p.path("pid"), fmt.Appendf(nil, "%d\n", pid))
}

// state returns the zero value unless the recorded process still exists.
func (p process) state() processState {
	identity, err := os.ReadFile(p.path("identity"))
	if err != nil {
		return processState{}
	}
	var pid int
	if _, err := fmt.Sscan(string(identity), &pid); err != nil {
		return processState{}
	}
	state, err := inspect(pid)
	if err != nil || state.identity != string(identity) || state.exited {
		return processState{}
	}
	return state
}

func (p process) exists() bool { return p.state().pid != 0 }

// running is false from the moment that the process is sent SIGKILL.
func (p process) running() bool {
	state := p.state()
	return state.pid != 0 && !state.killed
}

// signal does nothing to a process that has ended.
func (p process) signal(sig syscall.Signal) error {
	pid := p.state().pid
	if pid == 0 {
		return nil
	}
	// The handle is tied to one process, so looking again once it is open
	// leaves no moment in which the pid could pass to a stranger.
	handle, err := os.FindProcess(pid)
	if err != nil {
		return err
	}
	defer handle.Release() //nolint:errcheck // It only closes a descriptor.
	if p.state().pid != pid {
		return nil
	}
	if err := handle.Signal(sig); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return fmt.Errorf("signal %s (pid %d): %w", p.name, pid, err)
	}
	return nil
}

func (p process) awaitExit(deadline time.Time) bool {
	for p.exists() {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(2 * time.Millisecond)
	}
	return true
}

// kill sends SIGKILL to all the processes before it waits for any of them.
func kill(processes ...process) error {
	var errs []error
	for _, p := range processes {
		errs = append(errs, p.signal(syscall.SIGKILL))
	}
	deadline := time.Now().Add(exitTimeout)
	for _, p := range processes {
		if !p.awaitExit(deadline) {
			errs = append(errs, fmt.Errorf("%s is still there %v after SIGKILL", p.name, exitTimeout))
		}
	}
	return errors.Join(errs...)
}

// terminate asks the processes to end, and kills those that outlast grace.
func terminate(grace time.Duration, processes ...process) error {
	var errs []error
	for _, p := range processes {
		errs = append(errs, p.signal(syscall.SIGTERM), p.signal(syscall.SIGCONT))
	}
	deadline := time.Now().Add(grace)
	for _, p := range processes {
		p.awaitExit(deadline)
	}
	return errors.Join(append(errs, kill(processes...))...)
}

// logTail returns a heading and the last lines of the log.
func (p process) logTail(lines int) string {
	heading := "--- " + p.path("log") + "\n"
	log, err := os.Open(p.path("log"))
	if err != nil {
		return heading + err.Error() + "\n"
	}
	defer log.Close()
	info, err := log.Stat()
	if err != nil {
		return heading + err.Error() + "\n"
	}
	tail := make([]byte, min(info.Size(), logTailBytes))
	n, _ := log.ReadAt(tail, info.Size()-int64(len(tail)))
	all := strings.Split(strings.TrimRight(string(tail[:n]), "\n"), "\n")
	return heading + strings.Join(all[max(0, len(all)-lines):], "\n") + "\n"
}

type processState struct {
	pid int
	// identity is the pid, the start time and the ID of this boot.
	identity string
	// killed means that SIGKILL was sent. The process may still hold its files.
	killed bool
	// exited means that no thread is left, so its locks and ports are free.
	exited bool
}

// inspect reads the state of a process from /proc; see proc(5).
func inspect(pid int) (processState, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return processState{}, err
	}
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return processState{}, err
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return processState{}, err
	}
	// The command's name, in parentheses, may hold anything.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	const stateField, threadsField, startField = 0, 17, 19
	if len(fields) <= startField {
		return processState{}, fmt.Errorf("/proc/%d/stat is short: %w", pid, fs.ErrInvalid)
	}
	state := processState{
		pid:      pid,
		identity: fmt.Sprintf("%d %s %s", pid, fields[startField], boot),
		exited:   fields[stateField] == "X" || fields[stateField] == "Z" && fields[threadsField] == "1",
	}
	for line := range strings.Lines(string(status)) {
		if mask, ok := strings.CutPrefix(line, "ShdPnd:"); ok {
			pending, err := strconv.ParseUint(strings.TrimSpace(mask), 16, 64)
			state.killed = err == nil && pending&(1<<(syscall.SIGKILL-1)) != 0
		}
	}
	return state, nil
}
