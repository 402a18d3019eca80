package sandbox

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

func launchShell(t *testing.T, script string) process {
	t.Helper()
	p := process{name: "shell", dir: t.TempDir()}
	if err := p.launch(exec.Command("sh", "-c", script), Options{}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := kill(p); err != nil {
			t.Error(err)
		}
	})
	return p
}

func TestKillEndsTheProcess(t *testing.T) {
	p := launchShell(t, "exec sleep 600")
	if !p.running() {
		t.Fatal("a process that was just started is not running")
	}
	if err := kill(p); err != nil {
		t.Fatal(err)
	}
	if p.exists() {
		t.Fatal("the process outlived kill")
	}
}

func TestRecycledPidIsNotSignalled(t *testing.T) {
	stranger := launchShell(t, "exec sleep 600")
	state := stranger.state()
	// The same pid in the same boot, but started at another time.
	boot := strings.Fields(state.identity)[2]
	old := process{name: "old", dir: t.TempDir()}
	for file, content := range map[string]string{
		"pid":      fmt.Sprintln(state.pid),
		"identity": fmt.Sprintln(state.pid, 1, boot),
	} {
		if err := os.WriteFile(old.path(file), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if old.running() {
		t.Error("a stranger passes for the recorded process")
	}
	if err := kill(old); err != nil {
		t.Fatal(err)
	}
	if !stranger.running() {
		t.Fatal("the stranger was killed")
	}
}

func TestTerminateReachesAStoppedProcess(t *testing.T) {
	p := launchShell(t, "exec sleep 600")
	if err := p.signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	if err := terminate(time.Hour, p); err != nil {
		t.Fatal(err)
	}
	if p.exists() {
		t.Fatal("the process outlived terminate")
	}
}

func TestLogTail(t *testing.T) {
	p := launchShell(t, "echo one; echo two >&2; echo three")
	if !p.awaitExit(time.Now().Add(time.Minute)) {
		t.Fatal("the process did not end")
	}
	if got, want := p.logTail(2), "--- "+p.path("log")+"\ntwo\nthree\n"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}
