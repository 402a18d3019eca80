package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/godwit-storage/godwit/test/internal/guest"
)

// QEMU is one process of a VM whose guest runs the writer. It runs on the host,
// on the device that was published for its pod.
type QEMU struct {
	Writer
	// Incoming is where a target listens.
	Incoming string

	lab     *Lab
	pod     *Pod
	kill    func()
	monitor net.Conn
	replies *json.Decoder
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
	l.Eventually(func() (err error) {
		q.monitor, err = net.Dial("unix", dir+"/qmp")
		return err
	})
	l.t.Cleanup(func() { q.monitor.Close() })
	q.replies = json.NewDecoder(q.monitor)
	q.Execute("qmp_capabilities", "{}")
	return q
}

// Stop ends the process, and then its pod.
func (q *QEMU) Stop() {
	q.lab.t.Helper()
	q.kill()
	q.lab.Stop(q.pod)
}

// Reply has the fields of QMP's answers that the tests look at.
type Reply struct {
	Status   string
	Downtime int64  // milliseconds
	Error    string `json:"error-desc"`
}

// Execute runs a QMP command, with arguments in JSON. It ends the test if QEMU
// has reported an I/O error since the last one.
func (q *QEMU) Execute(command, arguments string) Reply {
	l := q.lab
	l.t.Helper()
	l.Must(q.monitor.SetDeadline(time.Now().Add(patience)))
	_, err := fmt.Fprintf(q.monitor, `{"execute": %q, "arguments": %s}`, command, arguments)
	l.Must(err)
	for {
		var message struct {
			Return      *Reply
			Error, Data json.RawMessage
			Event       string
		}
		l.Must(q.replies.Decode(&message))
		switch {
		case message.Event == "BLOCK_IO_ERROR":
			l.t.Fatalf("%s met an I/O error: %s", q.Label, message.Data)
		case message.Error != nil:
			l.t.Fatalf("%s on %s: %s", command, q.Label, message.Error)
		case message.Return != nil:
			return *message.Return
		}
	}
}

// Await repeats a query until its answer has the status.
func (q *QEMU) Await(query, status string) (reply Reply) {
	l := q.lab
	l.t.Helper()
	l.Eventually(func() error {
		if reply = q.Execute(query, "{}"); reply.Status == "failed" {
			l.t.Fatalf("the migration of %s failed: %s", q.Label, reply.Error)
		}
		return Unless(reply.Status == status, "%s on %s answers %s, not %s", query, q.Label, reply.Status, status)
	})
	return reply
}
