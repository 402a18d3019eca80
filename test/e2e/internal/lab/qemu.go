package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/godwit-storage/godwit/test/internal/guest"
)

// QEMU is one process of a VM whose guest runs the writer. It runs on the host,
// on the device that was published for its pod.
type QEMU struct {
	Writer
	*guest.Monitor
	// Incoming is where a target listens.
	Incoming string

	lab  *Lab
	pod  *Pod
	kill func()
}

// GuestImage returns a guest that runs the writer on its disk.
func (l *Lab) GuestImage() guest.Image {
	return guest.Build(l.t, guest.Config{KernelDir: l.Bin("guest"), Programs: []string{l.Bin("e2e-writer")}, Script: "e2e-writer /dev/vda"})
}

// StartQEMU boots a guest on a node, or starts the target of a migration there.
func (l *Lab) StartQEMU(image guest.Image, volume *Volume, node string, target bool) *QEMU {
	l.t.Helper()
	pod, device := l.Publish(volume, node)
	dir, err := os.MkdirTemp(l.dir.Path(), "qemu-")
	l.Must(err)
	q := &QEMU{lab: l, pod: pod, Writer: Writer{Label: "the guest on " + node, Output: filepath.Join(dir, "console")}}
	program, kernel, initramfs := image.Files()
	const cache = ",cache.direct=on,cache.no-flush=off,discard=unmap"
	cmd := exec.Command(program,
		"-accel", "tcg", "-m", guest.MigratingMemory, "-nodefaults", "-no-reboot", "-display", "none",
		"-kernel", kernel, "-initrd", initramfs, "-append", "console=ttyS0 loglevel=5 panic=-1 no_timer_check",
		"-serial", "stdio", "-qmp", "unix:"+dir+"/qmp,server=on,wait=off",
		// These are the options that libvirt makes of virt-launcher's disk.
		"-blockdev", "driver=host_device,node-name=storage,aio=native,filename="+device+cache,
		"-blockdev", "driver=raw,node-name=format,file=storage"+cache,
		"-device", "virtio-blk-pci,drive=format,write-cache=on,werror=stop,rerror=stop")
	if target {
		q.Incoming = "unix:" + dir + "/incoming"
		cmd.Args = append(cmd.Args, "-incoming", q.Incoming)
	}
	console, err := os.Create(q.Output)
	l.Must(err)
	defer console.Close()
	cmd.Stdout, cmd.Stderr = console, console
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	l.Must(cmd.Start())
	q.kill = l.undo(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if output, _ := os.ReadFile(q.Output); l.t.Failed() {
			l.t.Logf("%s\n%s", q.Label, lastLines(output, nil))
		}
	})
	q.Monitor = guest.DialMonitor(l.t, q.Label, dir+"/qmp")
	return q
}

// Stop ends the process, and then its pod.
func (q *QEMU) Stop() {
	q.lab.t.Helper()
	q.kill()
	q.lab.Stop(q.pod)
}
