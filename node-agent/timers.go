package nodeagent

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// timerSlack is how late the kernel may end the agent's sleeps. No request waits for one.
const timerSlack = 300 * time.Microsecond

// relaxTimers slows the Go runtime's monitor thread. While requests come and go, it
// wakes every 20 µs plus the slack, and takes processors from goroutines in short
// system calls. With the kernel's 50 µs, that costs a fifth of the processor time.
func relaxTimers() {
	// New threads inherit it. It fails only in a build with cgo, which is then a little slower.
	_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0)
}
