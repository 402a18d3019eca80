package device

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/godwit-storage/godwit/node-agent/internal/device/fuseloop"
)

var waysToEnd = map[string]func(*process){"killed": (*process).kill, "stopped": (*process).stop}

func deviceNumber(t *testing.T, path string) uint64 {
	t.Helper()
	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		t.Fatalf("%s is not a block device", path)
	}
	return stat.Rdev
}

func TestRestartUnderLoad(t *testing.T) {
	for name, end := range waysToEnd {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			key := n.newVolume()
			path := n.attach(key)
			number := deviceNumber(t, path)
			l := startLoad(t, path)
			for range 2 {
				l.progress()
				end(n.agent)
				n.startAgent()
				if again := n.attach(key); again != path || deviceNumber(t, again) != number {
					t.Fatalf("the device was %s and is %s", path, again)
				}
			}
			l.finish(n, key)
		})
	}
}

func TestHeldRequestsSurviveRestarts(t *testing.T) {
	for name, end := range waysToEnd {
		t.Run(name, func(t *testing.T) {
			n := newNode(t)
			key := n.newVolume()
			l := startLoad(t, n.attach(key))
			// The second time, some of the requests have already been resent once.
			for range 2 {
				n.setMode(holding)
				eventually(t, "requests to be held", func() bool { return n.counts().Held > 0 })
				end(n.agent)
				n.startAgent()
			}
			l.finish(n, key)
		})
	}
}

func TestHeldRequestOutlastsTheKernelsTimer(t *testing.T) {
	n := newNode(t)
	path := n.attach(n.newVolume())
	file, data := openDirect(t, path, 0), stamp(aligned(4096))
	n.setMode(holding)
	wait := background(t, func() error { _, err := file.WriteAt(data, 0); return err })
	eventually(t, "the write to be held", func() bool { return n.counts().Held > 0 })
	if n.frontEnd == frontEndNBD {
		period, err := time.ParseDuration(sysfs(t, path, "queue/io_timeout") + "ms")
		must(t, err)
		time.Sleep(4 * period)
	}
	n.setMode(working)
	must(t, wait())
	requireContent(t, file, 0, data)
	if writes := n.counts().Writes; writes != 1 {
		t.Errorf("one write arrived %d times", writes)
	}
}

func TestIOWaitsUntilTheSourceKnowsTheVolume(t *testing.T) {
	n := newNode(t)
	unknown, other := n.newVolume(), n.newVolume()
	waiting, going := startLoad(t, n.attach(unknown)), startLoad(t, n.attach(other))
	n.agent.kill()
	must(t, os.Rename(n.file(unknown), n.file(unknown)+".hidden"))
	restore := func() { _ = os.Rename(n.file(unknown)+".hidden", n.file(unknown)) }
	t.Cleanup(restore)
	n.startAgent()
	going.progress()
	n.attach(unknown)
	n.agent.stop()
	n.startAgent()
	going.finish(n, other)
	restore()
	waiting.finish(n, unknown)
}

func TestSecondAgentWaitsForTheFirst(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	l := startLoad(t, n.attach(key))
	first := n.agent
	t.Cleanup(first.kill)
	n.startAgent()
	if r := n.send(command{Verb: "attach", Key: key, Patience: 100 * time.Millisecond}); r.Err == "" {
		t.Error("two agents ran at once")
	}
	l.progress()
	first.stop()
	l.finish(n, key)
}

func TestAutoPrefersFUSEAndKeepsExistingDevices(t *testing.T) {
	n := newNode(t)
	key := n.newVolume()
	path := n.attach(key)
	n.agent.stop()
	n.frontEnd = frontEndAuto
	n.startAgent()
	if again := n.attach(key); again != path {
		t.Errorf("the device was %s and is %s", path, again)
	}
	roundTrip(t, openDirect(t, path, 0), 0, 4096)
	possible := fuseloop.FrontEnd{Log: testLog(t)}.Check() == nil
	if fresh := n.attach(n.newVolume()); strings.HasPrefix(fresh, "/dev/loop") != possible {
		t.Errorf("a new device is %s", fresh)
	}
}

func TestKeeperAndAgentRestartInTurn(t *testing.T) {
	n := newNodeWith(t, frontEndFUSE)
	key := n.newVolume()
	l := startLoad(t, n.attach(key))
	for _, end := range waysToEnd {
		end(n.keeper)
		l.progress()
		n.startKeeper()
		// This succeeds only when the new keeper has every descriptor.
		n.attach(n.newVolume())
		n.agent.kill()
		n.startAgent()
		l.progress()
	}
	l.finish(n, key)
}

// A supervisor restarts whichever stops. The other must wait for that.
func TestKeeperAndAgentToldToStopTogether(t *testing.T) {
	n := newNodeWith(t, frontEndFUSE)
	key := n.newVolume()
	l := startLoad(t, n.attach(key))
	for round := range 2 {
		l.progress()
		agent, keeper := n.agent, n.keeper
		order := []*process{agent, keeper, agent}[round%2:]
		order[0].signal(syscall.SIGTERM)
		order[1].signal(syscall.SIGTERM)
		eventually(t, "both to be replaced", func() bool {
			if n.agent == agent && closed(agent.exited) {
				n.startAgent()
			}
			if n.keeper == keeper && closed(keeper.exited) {
				n.startKeeper()
			}
			return n.agent != agent && n.keeper != keeper
		})
		n.attach(n.newVolume())
	}
	l.finish(n, key)
}

func TestAttachWaitsForTheKeeper(t *testing.T) {
	n := newNodeWith(t, frontEndFUSE)
	key := n.newVolume()
	n.detach(key)
	n.keeper.kill()
	if r := n.send(command{Verb: "attach", Key: key, Patience: 200 * time.Millisecond}); r.Err == "" {
		t.Fatalf("attached %s with no keeper", r.Path)
	}
	n.awaitNothingLeft()
	n.startKeeper()
	roundTrip(t, openDirect(t, n.attach(key), 0), 0, 4096)
}

func TestKeeperAndAgentDieTogether(t *testing.T) {
	n := newNodeWith(t, frontEndFUSE)
	key := n.newVolume()
	path := n.attach(key)
	file := openDirect(t, path, 0)
	data := roundTrip(t, file, 0, 4096)
	n.setMode(holding)
	wait := background(t, func() error { _, err := file.WriteAt(aligned(4096), 0); return err })
	eventually(t, "the write to be held", func() bool { return n.counts().Held > 0 })
	n.keeper.kill()
	n.agent.kill()
	if wait() == nil || file.Sync() == nil {
		t.Fatal("I/O on a lost device succeeded")
	}

	n.startKeeper()
	n.startAgent()
	file.Close()
	fresh := n.attach(key)
	if fresh == path || n.disks() != 2 {
		t.Fatalf("the lost device %s did not keep its number beside %s", path, fresh)
	}
	if list := n.list(); len(list) != 1 || list[0].Path != fresh {
		t.Errorf("List gave %v, want %s", list, fresh)
	}
	file = openDirect(t, fresh, 0)
	requireContent(t, file, 0, data)
	file.Close()
	n.detach(key)
	n.awaitNothingLeft()
}

// The kubelet runs losetup at any time, and growth must not depend on a reply.
func TestLoopAsksNothingOfAnAbsentAgent(t *testing.T) {
	n := newNodeWith(t, frontEndFUSE)
	path := n.attach(n.newVolume())
	file := openDirect(t, path, 0)
	roundTrip(t, file, 0, 4096)
	must(t, unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4096))
	size := sysfs(t, path, "size")
	n.agent.kill()
	must(t, background(t, func() error {
		_, err := unix.IoctlLoopGetStatus64(int(file.Fd()))
		return errors.Join(err, unix.IoctlSetInt(int(file.Fd()), unix.LOOP_SET_CAPACITY, 0))
	})())
	if now := sysfs(t, path, "size"); now != size {
		t.Errorf("the size went from %s to %s sectors", size, now)
	}
}
