package device

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/device/kernelnbd"
)

// crashAt kills the agent when a command has got as far as a log message.
func (n *node) crashAt(message, verb string, key Key) {
	n.t.Helper()
	n.send(command{Verb: "freeze", Text: message})
	if r := n.ask(verb, key); !r.Frozen {
		n.t.Fatalf("%s never logged %q: %+v", verb, message, r)
	}
	n.agent.kill()
	n.startAgent()
}

func (n *node) requireUsable(key Key) {
	n.t.Helper()
	eventually(n.t, "udev to let go", func() bool { return !n.ask("attach", key).Busy })
	file := openDirect(n.t, n.attach(key), 0)
	roundTrip(n.t, file, 0, 4096)
	file.Close()
	eventually(n.t, "one device to be left", func() bool { return n.disks() == 1 })
	n.detach(key)
	n.awaitNothingLeft()
}

func TestCrashDuringAttach(t *testing.T) {
	n := newNode(t)
	steps := map[string][]string{frontEndFUSE: {"mounted FUSE", "bound a loop device"}, frontEndNBD: {"connected an nbd device"}}[n.frontEnd]
	for _, step := range append(steps, "recorded a new device", "made a device") {
		key := n.newVolume()
		n.crashAt(step, "attach", key)
		n.awaitNothingLeft()
		n.crashAt(step, "attach", key)
		n.requireUsable(key)
	}
	key := n.newVolume()
	n.crashAt("block device attached", "attach", key)
	n.requireUsable(key)
}

func TestCrashDuringDetach(t *testing.T) {
	n := newNode(t)
	for _, step := range []string{"recorded that a device leaves", "the kernel has removed a device"} {
		key := n.newVolume()
		n.attach(key)
		n.crashAt(step, "detach", key)
		n.awaitNothingLeft()
		n.attach(key)
		n.crashAt(step, "detach", key)
		n.requireUsable(key)
	}
}

// These kills also land inside system calls that wait for the agent itself.
func TestCrashAtAnyInstant(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	n.detach(key)
	for _, verb := range []string{"attach", "detach"} {
		start := time.Now()
		n.do(verb, key)
		took := time.Since(start)
		for range 5 {
			if verb == "attach" {
				n.detach(key)
			} else {
				n.attach(key)
			}
			must(t, n.agent.input.Encode(command{Verb: verb, Key: key, Patience: patience}))
			time.Sleep(rand.N(took))
			n.agent.kill()
			n.startAgent()
		}
		n.attach(key)
	}
	n.requireUsable(key)
}

func TestDetachOfAnOpenDevice(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	path := n.attach(key)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	if r := n.ask("detach", key); !r.Busy {
		t.Fatalf("detaching an open device gave %+v", r)
	}
	n.agent.kill()
	n.startAgent()
	if r := n.ask("attach", key); !r.Busy {
		t.Errorf("attaching beside an open device gave %+v", r)
	}
	if list := n.list(); len(list) != 1 || list[0].Path != path {
		t.Errorf("List gave %v", list)
	}

	// The holder's cached write reaches the volume as it closes the device.
	data := stamp(aligned(4096))
	_, err = file.WriteAt(data, 4096)
	must(t, err)
	flushes := n.counts().Flushes
	must(t, background(t, file.Close)())
	n.awaitNothingLeft()
	if n.counts().Flushes == flushes {
		t.Error("the last write was not flushed")
	}
	n.detach(key)
	requireContent(t, openDirect(t, n.attach(key), 0), 4096, data)
}

func TestDetachFlushesButDoesNotWaitForEver(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	n.attach(key)
	n.detach(key)
	if n.counts().Flushes == 0 {
		t.Error("Detach did not flush")
	}
	path := n.attach(key)
	eventually(t, "udev to finish", func() bool { return strings.Trim(sysfs(t, path, "inflight"), "0 ") == "" })
	n.setMode(holding)
	r := n.ask("detach", key)
	// It may be busy if udev's read is held beside the flush, or if opening it would read.
	excused := n.counts().Held > 1 || n.frontEnd == frontEndNBD && !kernelnbd.LeavesPartitionsAlone()
	if r.Err != "" && (!r.Busy || !excused) {
		t.Fatal(r.Err)
	}
	n.setMode(working)
	n.detach(key)
	n.awaitNothingLeft()
}

func TestAgentsOnOneKernelLeaveEachOtherAlone(t *testing.T) {
	a, b := newNode(t), newNode(t)
	key := a.newVolume()
	must(t, os.WriteFile(b.file(key), make([]byte, 1<<20), 0o600))
	l := startLoad(t, a.attach(key))
	b.detach(key)
	file := openDirect(t, b.attach(key), 0)
	roundTrip(t, file, 0, 4096)
	file.Close()
	b.agent.kill()
	b.startAgent()
	b.detach(key)
	l.finish(a, key)
	a.detach(key)
}

func TestReadOnlySettingDoesNotPassToTheNextDevice(t *testing.T) {
	if suiteFrontEnd() != frontEndNBD {
		t.Skip("another program might get the loop device next; make test-vm runs this on nbd")
	}
	n := newNode(t)
	key := n.newVolume()
	file := openDirect(t, n.attach(key), 0)
	must(t, unix.IoctlSetPointerInt(int(file.Fd()), unix.BLKROSET, 1))
	file.Close()
	n.detach(key)
	roundTrip(t, openDirect(t, n.attach(key), 0), 0, 4096)
}

func TestMissingNodeIsMade(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	path := n.attach(key)
	number := deviceNumber(t, path)
	must(t, os.Remove(path))
	t.Cleanup(func() { _ = unix.Mknod(path, unix.S_IFBLK|0o600, int(number)) })
	if deviceNumber(t, n.attach(key)) != number {
		t.Error("the node has another number")
	}
}

func TestRecordOfALaterVersionIsLeftAlone(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	path := n.attach(key)
	n.agent.stop()
	files, err := filepath.Glob(filepath.Join(runDir(n.dir), "devices", "*"))
	must(t, err)
	original, err := os.ReadFile(files[0])
	must(t, err)
	restore := func() { must(t, os.WriteFile(files[0], original, 0o600)) }
	t.Cleanup(restore)
	must(t, os.WriteFile(files[0], []byte(`{"version":2,"stage":7}`), 0o600))

	n.startAgent()
	for _, verb := range []string{"attach", "detach"} {
		if r := n.ask(verb, key); !strings.Contains(r.Err, "version 2") {
			t.Errorf("%s gave %+v", verb, r)
		}
	}
	n.attach(n.newVolume())
	n.agent.stop()
	restore()
	n.startAgent()
	roundTrip(t, openDirect(t, path, 0), 0, 4096)
}
