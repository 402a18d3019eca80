// Package emulator boots a real Linux kernel under QEMU's emulator, with a busybox
// initramfs that runs one shell script. The caller and the script talk in lines
// over the serial console. It needs no root and no KVM.
package emulator

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/godwit-storage/godwit/internal/testenv"
)

const exitPrefix = "script exited with "

// Config describes a guest.
type Config struct {
	// KernelDir is where hack/fetch-kernel.sh put a kernel. If there is none,
	// an installed one is used.
	KernelDir string
	// Modules are loaded before the script runs. Virtio disks always work.
	Modules []string
	// Programs are copied from the host to /bin, with their libraries. Call
	// them by path if busybox has an applet of the same name.
	Programs []string
	// Network adds a card on QEMU's user-mode network, where 10.0.2.2 is the host's loopback.
	Network bool
	// Script runs under sh -e, with the console as its input and output.
	Script string
}

// Image is a guest that is ready to boot.
type Image struct {
	qemu      string
	kernel    string
	initramfs string
	network   bool
	extra     []string
}

// Build makes an image in dir. If the machine lacks a part of it, the error is a testenv.Lack.
func Build(dir string, config Config) (Image, error) {
	if runtime.GOARCH != "amd64" {
		return Image{}, testenv.Lack("needs an amd64 host, because the guest runs the host's programs")
	}
	qemu, err := testenv.Find("qemu-system-x86_64", "qemu-system-x86")
	if err != nil {
		return Image{}, err
	}
	k, err := findKernel(config.KernelDir)
	if err != nil {
		return Image{}, err
	}
	initramfs, err := buildInitramfs(dir, k, config)
	if err != nil {
		return Image{}, fmt.Errorf("build the initramfs: %w", err)
	}
	return Image{qemu: qemu, kernel: k.image(), initramfs: initramfs, network: config.Network}, nil
}

// Files returns the paths that an image consists of, for a caller that starts QEMU its own way.
func (i Image) Files() (qemu, kernel, initramfs string) { return i.qemu, i.kernel, i.initramfs }

// With returns an image whose QEMU gets more arguments, which override the usual ones.
func (i Image) With(args ...string) Image {
	i.extra = slices.Concat(i.extra, args)
	return i
}

// Guest is a running VM. Its methods are for one goroutine.
type Guest struct {
	cancel context.CancelFunc
	input  io.Writer
	// cursor is the first line that Expect has not passed.
	cursor int

	mu      sync.Mutex
	changed *sync.Cond
	lines   []string
	ended   bool
}

// Boot starts the guest with the given raw images or NBD URIs as /dev/vda and
// so on. I/O errors reach the guest. It is killed when ctx ends.
func (i Image) Boot(ctx context.Context, disks ...string) (_ *Guest, err error) {
	args := []string{
		"-accel", "tcg", "-cpu", "max", "-m", "512", "-nodefaults", "-no-reboot",
		"-display", "none", "-serial", "stdio", "-kernel", i.kernel, "-initrd", i.initramfs,
		// The timer check at boot fails on a busy host.
		"-append", "console=ttyS0 loglevel=5 panic=-1 no_timer_check",
	}
	if i.network {
		args = append(args, "-netdev", "user,id=net,ipv6=off", "-device", "virtio-net-pci,netdev=net,romfile=")
	}
	for _, disk := range disks {
		args = append(args, "-drive",
			"if=virtio,format=raw,cache=none,discard=unmap,werror=report,rerror=report,file="+strings.ReplaceAll(disk, ",", ",,"))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		if err != nil {
			cancel()
		}
	}()
	cmd := exec.CommandContext(ctx, i.qemu, append(args, i.extra...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	console, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	g := &Guest{cancel: cancel, input: input}
	g.changed = sync.NewCond(&g.mu)
	go g.collect(console, cmd)
	return g, nil
}

func (g *Guest) collect(console io.Reader, cmd *exec.Cmd) {
	for scanner := bufio.NewScanner(console); scanner.Scan(); {
		g.add(scanner.Text(), false)
	}
	g.add(fmt.Sprintf("QEMU ended with the error %v", cmd.Wait()), true)
}

func (g *Guest) add(line string, last bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.lines, g.ended = append(g.lines, line), last
	g.changed.Broadcast()
}

func (g *Guest) awaitEnd() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for !g.ended {
		g.changed.Wait()
	}
}

// Console returns every line so far, kernel warnings included.
func (g *Guest) Console() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.lines)
}

// Send gives the script a line of input.
func (g *Guest) Send(line string) error {
	if _, err := fmt.Fprintln(g.input, line); err != nil {
		return fmt.Errorf("send %q to the guest: %w", line, err)
	}
	return nil
}

// Expect waits for the next line that holds marker, and returns what follows it.
func (g *Guest) Expect(marker string) (string, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for {
		for g.cursor < len(g.lines) {
			g.cursor++
			if _, rest, found := strings.Cut(g.lines[g.cursor-1], marker); found {
				return rest, nil
			}
		}
		if g.ended {
			return "", fmt.Errorf("the guest ended without printing %q", marker)
		}
		g.changed.Wait()
	}
}

// Wait requires the script to succeed, and waits for the guest to power off.
func (g *Guest) Wait() error {
	status, err := g.Expect(exitPrefix)
	if err != nil {
		return err
	}
	if status != "0" {
		return fmt.Errorf("the guest's script exited with %s", status)
	}
	g.awaitEnd()
	return nil
}

// Kill cuts the guest's power, and returns when QEMU has ended.
func (g *Guest) Kill() {
	g.cancel()
	g.awaitEnd()
}

// Tail returns the end of the console, for a report of a failure.
func (g *Guest) Tail() string {
	lines := g.Console()
	return "the end of the guest's console:\n" + strings.Join(lines[max(0, len(lines)-60):], "\n")
}
