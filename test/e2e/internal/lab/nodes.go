package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// procOf returns the /proc folder of one of the cluster's programs.
func (l *Lab) procOf(program string) string {
	return filepath.Join(l.proc, "root", "proc", l.read(l.dir.PID(program)))
}

func (l *Lab) onNode(node string, args ...string) {
	l.t.Helper()
	namespaces := l.procOf(node) + "/ns/"
	enter := []string{"--mount=" + namespaces + "mnt", "--net=" + namespaces + "net"}
	l.output(exec.Command("nsenter", append(enter, args...)...))
}

func (l *Lab) ctr(node string, args ...string) {
	l.t.Helper()
	l.onNode(node, append([]string{"ctr", "--namespace", "k8s.io"}, args...)...)
}

// undo returns a function that undoes a fault, which the end of the test does otherwise.
func (l *Lab) undo(f func()) func() {
	once := sync.OnceFunc(f)
	l.t.Cleanup(once)
	return once
}

// Cut drops every packet to and from a node and its pods.
func (l *Lab) Cut(node string) (heal func()) {
	l.t.Helper()
	l.onNode(node, "nft", strings.Join([]string{
		"add table inet cut",
		"add chain inet cut arriving { type filter hook prerouting priority 0; }",
		"add chain inet cut leaving { type filter hook postrouting priority 0; }",
		"add rule inet cut arriving iifname eth0 drop",
		"add rule inet cut leaving oifname eth0 drop",
	}, "; "))
	return l.undo(func() { l.onNode(node, "nft", "delete table inet cut") })
}

// HangKubelet stops a node's kubelet, so that its pods run on whatever becomes of their objects.
func (l *Lab) HangKubelet(node string) (resume func()) {
	l.t.Helper()
	signal := func(signal unix.Signal) {
		process, err := os.Open(l.procOf(node + "/kubelet"))
		l.Must(err)
		defer process.Close()
		l.Must(unix.PidfdSendSignal(int(process.Fd()), signal, nil, 0))
	}
	signal(unix.SIGSTOP)
	return l.undo(func() { signal(unix.SIGCONT) })
}
