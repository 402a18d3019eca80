package lockstep

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/test/internal/guest"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

//go:embed testdata/counter.sh
var counterScript string

const pingPayload = "are you there?.."

// port is one QEMU's place on a switch. Frames travel as UDP datagrams.
type port struct {
	conn            *net.UDPConn
	qemu            *net.UDPAddr
	frames, answers atomic.Int64
}

func newPort(s *scene) *port {
	var conns [2]*net.UDPConn
	for i := range conns {
		var err error
		conns[i], err = net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		s.Must(err)
	}
	p := &port{conn: conns[0], qemu: conns[1].LocalAddr().(*net.UDPAddr)}
	conns[1].Close()
	s.t.Cleanup(func() { p.conn.Close() })
	go func() {
		for frame := make([]byte, 2048); ; p.frames.Add(1) {
			n, err := p.conn.Read(frame)
			if err != nil {
				return
			}
			if bytes.Contains(frame[:n], []byte(pingPayload)) {
				p.answers.Add(1)
			}
		}
	}()
	return p
}

func (p *port) netdev() []string {
	return []string{"-netdev", fmt.Sprintf("socket,id=net,udp=%s,localaddr=%s", p.conn.LocalAddr(), p.qemu)}
}

func withChecksum(b []byte, at int) []byte {
	sum := uint32(0)
	for pair := range slices.Chunk(b, 2) {
		sum += uint32(binary.BigEndian.Uint16(pair))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(b[at:], ^uint16(sum+sum>>16))
	return b
}

// ping sends echo requests until the guest has answered twenty.
func (p *port) ping(d *side) {
	d.t.Helper()
	icmp := withChecksum(append([]byte{8, 0, 0, 0, 0, 1, 0, 1}, pingPayload...), 2)
	ip := withChecksum([]byte{0x45, 0, 0, byte(20 + len(icmp)), 0, 0, 0, 0, 64, 1, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}, 10)
	frame := slices.Concat([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0}, ip, icmp, make([]byte, 2))
	enough := p.answers.Load() + 20
	d.awaitRunning("the guest answers pings", func() bool {
		_, err := p.conn.WriteToUDP(frame, p.qemu)
		d.Must(err)
		time.Sleep(40 * time.Millisecond)
		return p.answers.Load() >= enough
	})
}

func TestLinuxGuestKeepsItsNetwork(t *testing.T) {
	image := guest.Build(t, guest.Config{KernelDir: filepath.Join(rig.Bin(t), "guest"), Modules: []string{"e1000"}, Script: counterScript})
	qemu, kernel, initramfs := image.Files()
	play(t, func(s *scene) {
		s.volumes = s.volumes[:1]
		s.Create(sandbox.NewActiveActive(s.volumes[0], 1<<20))
		// With no checkpoint due, an answer gets out only by way of colo-compare.
		s.flags = []string{"--netdev", "net", "--checkpoint-interval", "1h"}
		s.machine = []string{
			qemu, "-m", "192", "-kernel", kernel, "-initrd", initramfs, "-append", "console=ttyS0 quiet panic=-1 no_timer_check",
			"-device", "virtio-blk-pci,drive=disk0", "-device", "e1000,netdev=net,mac=02:00:00:00:00:02,romfile=",
		}
		first, second, third := newPort(s), newPort(s), newPort(s)
		primary := s.start("primary", "node-1", first.netdev()...)
		primary.awaitCounting(2)
		secondary := s.start("secondary", "node-2", second.netdev()...)
		primary.awaitLog("the VM is paired")
		secondary.awaitCounting(2)
		first.ping(primary)
		if n := second.frames.Load(); n > 0 {
			t.Errorf("the secondary put %d frames on the network", n)
		}
		t.Logf("the answers took %d checkpoints", secondary.log.count("msg=checkpoint"))

		s.Kill("node-1")
		primary.kill()
		secondary.awaitLog("the VM has taken over")
		secondary.awaitCounting(5)
		second.ping(secondary)

		// The survivor compares with its next secondary, and then does without.
		next := s.start("secondary", "node-3", third.netdev()...)
		secondary.awaitLog("the VM is paired")
		second.ping(secondary)
		next.kill()
		secondary.awaitLog("the VM goes on alone")
		second.ping(secondary)
		secondary.awaitCounting(5)
	})
}
