package lockstep

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/testenv"
)

// The ring of testdata/counter.s.
const ringOffset, ringSectors = 8 * 512, 32

// bootPair starts the counting guest on node-1, and its secondary on node-2.
func (s *scene) bootPair() (primary, secondary *side) {
	source, err := filepath.Abs("testdata/counter.s")
	s.Must(err)
	object, sector := filepath.Join(s.t.TempDir(), "counter.o"), filepath.Join(s.t.TempDir(), "counter")
	s.Run(testenv.Tool(s.t, "as", "binutils"), "--32", "-o", object, source)
	s.Run(testenv.Tool(s.t, "ld", "binutils"), "-m", "elf_i386", "-Ttext", "0x7c00", "--oformat", "binary", "-o", sector, object)
	code, err := os.ReadFile(sector)
	s.Must(err)
	for _, name := range s.volumes {
		s.Create(sandbox.NewActiveActive(name, 1<<20))
	}
	disk := s.Open("node-1", s.volumes[0])
	s.Must(disk.WriteFUA(code, 0))
	disk.Close()

	s.machine = []string{"qemu-system-x86_64", "-m", "16", "-device", "virtio-blk-pci,drive=disk0", "-device", "virtio-blk-pci,drive=disk1"}
	primary = s.start("primary", "node-1", s.first...)
	primary.awaitCounting(10)
	return primary, s.join("node-2")
}

func (s *scene) join(node string) *side {
	secondary := s.start("secondary", node)
	secondary.awaitCheckpoints(3)
	secondary.awaitCounting(10)
	return secondary
}

// survives requires a guest to go twice round its ring, alone.
func (d *side) survives() {
	d.t.Helper()
	d.awaitLog(map[string]string{"primary": "the VM goes on alone", "secondary": "the VM has taken over"}[d.role])
	d.awaitCounting(2 * ringSectors)
}

var countLine = regexp.MustCompile(`count ([0-9A-F]{8})\s*\n[^\n]*$`)

// finish stops the survivor, and requires the volumes to be ordinary ones that hold what it counted.
func (d *side) finish() {
	d.t.Helper()
	d.signal(syscall.SIGTERM)
	d.until("the survivor ends", d.hasExited)
	d.Must(d.outcome)
	counted, err := strconv.ParseUint(countLine.FindStringSubmatch(d.console.tail(3))[1], 16, 32)
	d.Must(err)
	d.Start(d.Names()...)
	for _, name := range d.volumes {
		d.Await(name, func(v *sandbox.Volume) bool { return v.Status.Pair == nil && sandbox.Healthy(v) })
		ring := make([]byte, ringSectors*512)
		disk := d.Open("node-3", name)
		_, err := disk.ReadAt(ring, ringOffset)
		disk.Close()
		d.Must(err)
		if stored := binary.LittleEndian.Uint32(ring[counted%ringSectors*512:]); uint64(stored) != counted {
			d.t.Errorf("volume %s has %d where the guest stored %d", name, stored, counted)
		}
	}
}

func TestPrimaryAndItsAgentDieBetweenCheckpoints(t *testing.T) {
	play(t, func(s *scene) {
		primary, secondary := s.bootPair()
		s.Kill("node-1")
		primary.kill()
		secondary.survives()

		// The survivor is paired again, on a node that had no copy, and lost in its turn.
		third := s.join("node-3")
		s.Kill("node-2")
		secondary.kill()
		third.survives()
		third.finish()
	})
}

func TestPrimaryAndItsAgentDieInACheckpoint(t *testing.T) {
	for name, point := range map[string]int32{"before the secondary has the state": inState, "once the secondary has it": atReceived} {
		t.Run(name, func(t *testing.T) {
			play(t, func(s *scene) {
				primary, secondary := s.bootPair()
				secondary.wire.trap.Store(point)
				s.until("the checkpoint is cut", secondary.wire.dead.Load)
				primary.kill()
				s.Kill("node-1")
				secondary.survives()
				secondary.finish()
			})
		})
	}
}

func TestPrimaryQEMUDiesAlone(t *testing.T) {
	play(t, func(s *scene) {
		primary, secondary := s.bootPair()
		s.Must(syscall.Kill(primary.qemu, syscall.SIGKILL))
		primary.awaitFailure()
		secondary.survives()
		secondary.finish()
	})
}

func TestSecondaryDies(t *testing.T) {
	play(t, func(s *scene) {
		primary, secondary := s.bootPair()
		secondary.wire.trap.Store(inState)
		s.until("the checkpoint is cut", secondary.wire.dead.Load)
		secondary.kill()
		primary.survives()

		// The next loses only its buffers.
		secondary = s.join("node-2")
		s.Kill("node-2")
		secondary.awaitFailure()
		primary.awaitCounting(2 * ringSectors)
		s.until("the primary is alone again", func() bool { return primary.log.count("the VM goes on alone") == 2 })
		primary.finish()
	})
}

func TestSecondaryQEMUHangs(t *testing.T) {
	play(t, func(s *scene) {
		s.flags = []string{"--patience", "1h"}
		primary, secondary := s.bootPair()
		s.Must(syscall.Kill(secondary.qemu, syscall.SIGSTOP))
		primary.awaitLog("the migration stream has stalled")
		primary.survives()
		secondary.awaitFailure()
		primary.finish()
	})
}

func TestPrimaryQEMUHangs(t *testing.T) {
	play(t, func(s *scene) {
		s.flags = []string{"--patience", "6s"}
		primary, secondary := s.bootPair()
		s.Must(syscall.Kill(primary.qemu, syscall.SIGSTOP))
		secondary.survives()
		primary.awaitFailure()
		secondary.finish()
	})
}

func TestPoweringOffEndsBothSides(t *testing.T) {
	play(t, func(s *scene) {
		// With the emulator's -no-reboot, a reset is the end of the guest.
		monitor := filepath.Join(t.TempDir(), "monitor")
		s.first = []string{"-monitor", "unix:" + monitor + ",server=on,wait=off"}
		primary, secondary := s.bootPair()
		conn, err := net.Dial("unix", monitor)
		s.Must(err)
		defer conn.Close()
		_, err = conn.Write([]byte("system_reset\n"))
		s.Must(err)
		secondary.awaitFailure()
		s.until("the primary ends", primary.hasExited)
		s.Must(primary.outcome)
		if pair := s.Get(s.volumes[0]).Status.Pair; pair != nil || secondary.log.count("the VM has taken over") > 0 {
			t.Fatalf("the VM went on, and the volume has %+v", pair)
		}
	})
}

func TestPrimaryOutlivesARestartOfItsAgent(t *testing.T) {
	play(t, func(s *scene) {
		primary, secondary := s.bootPair()
		s.Kill("node-1")
		s.until("the lease stops the primary", func() bool { return !primary.mayRun() })
		s.Must(syscall.Kill(primary.qemu, syscall.SIGCONT))
		s.until("it is stopped again", func() bool { return !primary.mayRun() })
		s.Consistently(func() error {
			if secondary.hasExited() || secondary.log.count("the pair has split") > 0 {
				t.Fatal("the secondary did not wait for a primary that is alive")
			}
			return nil
		})
		s.Start("node-1")
		primary.survives()
		secondary.awaitFailure()
		primary.finish()
	})
}

// awaitVerdict returns the side that the first volume names, once that is alone. If
// that is the secondary, the primary must be unable to run from then on.
func (s *scene) awaitVerdict(primary, secondary *side) (winner, loser *side) {
	var node string
	s.until("one side has won", func() bool {
		pair := s.Get(s.volumes[0]).Status.Pair
		node = pair.Primary.Node
		return pair.Secondary == nil
	})
	if node == primary.node {
		return primary, secondary
	}
	if primary.mayRun() {
		s.t.Fatal("the secondary has taken over, and the primary VM still runs")
	}
	return secondary, primary
}

func TestPartition(t *testing.T) {
	for name, c := range map[string]struct {
		cut, heal func(primary, secondary *side)
		winner    string
	}{
		"between the two sides": {cut: func(_, s *side) { s.wire.dead.Store(true) }},
		"between them, while the API server is down": {cut: func(p, s *side) {
			p.Kill(sandbox.APIServer)
			s.wire.dead.Store(true)
			s.awaitLog("the pair has split")
			p.until("the lease stops the primary", func() bool { return !p.mayRun() })
			p.Consistently(func() error {
				if p.mayRun() || s.log.count("the VM has taken over") > 0 {
					return errors.New("a VM went on with no verdict")
				}
				return nil
			})
			p.Start(sandbox.APIServer)
		}},
		"around the primary": {
			func(p, s *side) { s.wire.dead.Store(true); p.Must(p.Signal(p.node, syscall.SIGSTOP)) },
			func(p, _ *side) { p.Must(p.Signal(p.node, syscall.SIGCONT)) }, "secondary",
		},
		"around the secondary": {
			func(_, s *side) { s.wire.dead.Store(true); s.Must(s.Signal(s.node, syscall.SIGSTOP)) },
			func(_, s *side) { s.Must(s.Signal(s.node, syscall.SIGCONT)) }, "primary",
		},
		"the primary's command freezes, and its QEMU does not": {cut: func(p, _ *side) { p.signal(syscall.SIGSTOP) }, winner: "secondary"},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(s *scene) {
				primary, secondary := s.bootPair()
				c.cut(primary, secondary)
				winner, loser := s.awaitVerdict(primary, secondary)
				if c.winner != "" && winner.role != c.winner {
					t.Fatalf("the %s won", winner.role)
				}
				winner.survives()
				printed := primary.console.count("\n")
				if c.heal != nil {
					c.heal(primary, secondary)
				}
				loser.awaitFailure()
				if loser == primary && primary.console.count("\n") != printed || loser.log.count("the VM has taken over") > 0 {
					t.Fatalf("the %s went on after it had lost", loser.role)
				}
				winner.awaitCounting(2 * ringSectors)
				winner.finish()
			})
		})
	}
}
