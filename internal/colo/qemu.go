package colo

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// reconnectSeconds is how long QEMU keeps the guest's requests while the agent is away.
	reconnectSeconds = 24 * 60 * 60
	// quitPatience is how long QEMU gets to end by itself.
	quitPatience = 10 * time.Second
)

// qemu is the child process. The kernel kills it if this one ends.
type qemu struct {
	*monitor
	process *os.Process
	// exited is closed once it has, with that outcome.
	exited  chan struct{}
	outcome error
}

// checkCommand refuses the options that would let QEMU outlive this process, or that it sets itself.
func checkCommand(command []string) error {
	if len(command) == 0 {
		return errors.New("give QEMU's command line after --")
	}
	for i, word := range command[1:] {
		option := strings.TrimPrefix(word, "-")
		switch option = strings.TrimPrefix(option, "-"); {
		case option == word:
		case option == "daemonize", option == "runas", option == "run-with" && i+2 < len(command) && strings.Contains(command[i+2], "user="):
			return fmt.Errorf("with %s QEMU could not be stopped if this command died: leave it out", word)
		case option == "incoming", option == "S":
			return fmt.Errorf("this command starts and migrates the VM itself: leave out %s", word)
		}
	}
	return nil
}

func (s *side) arguments() ([]string, error) {
	args := append([]string{}, s.Command[1:]...)
	args = append(args, "-chardev", "socket,id=lockstep,fd=3", "-mon", "chardev=lockstep,mode=control")
	for i, volume := range s.vm.Volumes {
		disk, err := json.Marshal(object{
			"driver": "nbd", "node-name": fmt.Sprint("disk", i), "export": s.vm.Export(volume), "discard": "unmap",
			"server": object{"type": "unix", "path": s.NBDSocket}, "reconnect-delay": reconnectSeconds,
		})
		if err != nil {
			return nil, err
		}
		args = append(args, "-blockdev", string(disk))
	}
	if s.Secondary {
		args = append(args, "-incoming", "defer")
	}
	return args, nil
}

func (s *side) startQEMU(ctx context.Context) (*qemu, error) {
	args, err := s.arguments()
	if err != nil {
		return nil, err
	}
	conn, theirs, err := pipeTo()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(s.Command[0], args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdin, os.Stdout, os.Stderr, []*os.File{theirs}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	q, started := &qemu{monitor: newMonitor(conn), exited: make(chan struct{})}, make(chan error)
	go func() {
		// The signal comes when the thread that started the child ends.
		runtime.LockOSThread()
		err := askForSenders(conn)
		if err == nil {
			err = cmd.Start()
		}
		theirs.Close()
		if started <- err; err == nil {
			q.outcome = cmd.Wait()
			close(q.exited)
		}
	}()
	if err := <-started; err != nil {
		conn.Close()
		return nil, fmt.Errorf("start QEMU: %w", err)
	}
	q.process = cmd.Process
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	err = checkSender(conn, q.process.Pid)
	go q.listen(conn)
	if err == nil {
		err = q.do(ctx, "qmp_capabilities", nil)
	}
	if err != nil {
		q.kill()
		return nil, fmt.Errorf("start QEMU: %w", err)
	}
	return q, nil
}

func askForSenders(conn *net.UnixConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) })
	return errors.Join(err, refused)
}

// checkSender takes the first byte of the greeting, to see that the child itself is QEMU.
func checkSender(conn *net.UnixConn, pid int) error {
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	n, length, _, _, err := conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil || n == 0 {
		return errMonitorClosed
	}
	if messages, err := unix.ParseSocketControlMessage(control[:length]); err == nil && len(messages) == 1 {
		if sender, err := unix.ParseUnixCredentials(&messages[0]); err == nil && int(sender.Pid) == pid {
			return checkCredentials(pid)
		}
	}
	return errors.New("the command runs QEMU as another process, which a lease could not stop: make it exec QEMU")
}

// checkCredentials refuses a child that has changed them, as the kernel then lets it outlive its parent.
func checkCredentials(pid int) error {
	var credentials [2][][]byte
	for i, process := range []any{"self", pid} {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%v/status", process))
		if err != nil {
			return err
		}
		credentials[i] = credentialLines.FindAll(status, -1)
	}
	if !slices.EqualFunc(credentials[0], credentials[1], bytes.Equal) {
		return errors.New("the command changes QEMU's user, group or capabilities, so it could outlive this one: run godwit lockstep with those instead")
	}
	return nil
}

var credentialLines = regexp.MustCompile(`(?m)^(Uid|Gid|CapPrm):.*$`)

func (q *qemu) kill() {
	_ = q.process.Kill() // it has ended already
	<-q.exited
}

// quit lets QEMU flush its disks first.
func (q *qemu) quit() {
	_ = q.process.Signal(syscall.SIGTERM) // it has ended already
	select {
	case <-q.exited:
	case <-time.After(quitPatience):
		q.kill()
	}
}

// wasPoweredOff is for a QEMU that has exited.
func (q *qemu) wasPoweredOff() bool {
	select {
	case <-q.closed:
	case <-time.After(time.Second): // a helper of QEMU's has inherited the socket
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.poweredOff
}
