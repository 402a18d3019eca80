package fuseloop

import (
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// oneApart keeps two such threads from each holding the other's connection.
var oneApart sync.Mutex

// apart runs work on a thread with a descriptor table of its own, which lacks the
// given descriptors. What work opens is closed when it returns.
//
// A thread that waits for a FUSE reply cannot be killed. If it shared the table,
// it would keep the connection open after a SIGKILL, and wait for ever on a server
// that is dead. This way the connection closes, which ends the wait. It also keeps
// the mount's file from children that the agent forks meanwhile.
func apart(without []int, work func() error) error {
	oneApart.Lock()
	defer oneApart.Unlock()
	result := make(chan error, 1)
	var run func()
	run = func() {
		// Never unlocking makes the runtime end the thread with the goroutine.
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// It cannot end the main thread, so occupy that while another does the work.
			defer runtime.UnlockOSThread()
			var other sync.WaitGroup
			other.Go(run)
			other.Wait()
			return
		}
		if err := unix.Unshare(unix.CLONE_FILES); err != nil {
			result <- fmt.Errorf("unshare descriptors: %w", err)
			return
		}
		for _, fd := range without {
			unix.Close(fd)
		}
		result <- work()
	}
	go run()
	return <-result
}
