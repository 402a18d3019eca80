package colo

import (
	"fmt"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const restopEvery = 5 * time.Millisecond

// lease keeps a paired primary VM from running once its secondary may have taken
// over. Shortly before the lease ends, QEMU gets SIGSTOP, which no state of its own
// can delay. If this process is too stuck to send that, a kernel timer kills it at
// the end, and QEMU with it.
type lease struct {
	process *os.Process
	log     *slog.Logger
	timer   int32

	mu sync.Mutex
	// bound means that the VM needs a lease. It is stopped at stopAt.
	bound, stopped bool
	stopAt         time.Duration
	alarm          *time.Timer
}

// sinceBoot is a clock that goes on while the machine is suspended.
func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // newLease has found that the clock exists
	return time.Duration(now.Nano())
}

func newLease(process *os.Process, log *slog.Logger) (*lease, error) {
	// struct sigevent, with SIGEV_SIGNAL.
	event := struct {
		value          uintptr
		signal, notify int32
		_              [56]byte
	}{signal: int32(unix.SIGKILL)}
	l := &lease{process: process, log: log}
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_BOOTTIME, uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&l.timer)))
	if errno != 0 {
		return nil, fmt.Errorf("create the lease's timer: %w", errno)
	}
	l.alarm = time.AfterFunc(time.Hour, l.check)
	return l, nil
}

// killAt sets the kernel's timer. Zero turns it off.
func (l *lease) killAt(at time.Duration) {
	setting := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(at))}
	if _, _, errno := unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(l.timer), unix.TIMER_ABSTIME, uintptr(unsafe.Pointer(&setting)), 0, 0, 0); errno != 0 {
		panic(fmt.Sprint("bug: set the lease's timer: ", errno))
	}
}

// bind makes the VM need a lease, and gives it one from a time.
func (l *lease) bind(from, length time.Duration) {
	l.mu.Lock()
	l.bound, l.stopAt = true, 0
	l.mu.Unlock()
	l.renew(from, length)
	l.check()
}

func (l *lease) renew(from, length time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	stopAt := from + length/2
	if left := stopAt - sinceBoot(); l.bound && stopAt > l.stopAt && left > 0 {
		l.stopAt = stopAt
		l.killAt(from + length)
		l.alarm.Reset(left)
		l.resumeLocked()
	}
}

func (l *lease) check() {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch left := l.stopAt - sinceBoot(); {
	case !l.bound:
	case left > 0:
		l.alarm.Reset(left)
	default:
		// Again and again, since anyone may send it SIGCONT.
		_ = l.process.Signal(syscall.SIGSTOP) // it has ended
		l.alarm.Reset(restopEvery)
		if !l.stopped {
			l.stopped = true
			l.killAt(0)
			// A full pipe must not keep the lock.
			go l.log.Warn("the VM is stopped until its lease is renewed, or it may go on alone")
		}
	}
}

// free lets the VM run without a lease.
func (l *lease) free() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bound = false
	l.killAt(0)
	l.resumeLocked()
}

func (l *lease) resumeLocked() {
	if l.stopped {
		_ = l.process.Signal(syscall.SIGCONT) // it has ended
		l.stopped = false
	}
}

func (l *lease) isStopped() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stopped
}
