package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/testenv"
)

type object = map[string]any

// qemu has no machine, and serves its block nodes over NBD.
type qemu struct {
	commands io.Writer
	answers  *json.Decoder
	socket   string
}

// startQEMU starts one that ends with ctx.
func startQEMU(ctx context.Context, dir, name string, drives ...string) (*qemu, error) {
	program, err := testenv.Find("qemu-system-x86_64", "qemu-system-x86")
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, program, "-machine", "none", "-nodefaults", "-display", "none", "-qmp", "stdio")
	for _, drive := range drives {
		cmd.Args = append(cmd.Args, "-drive", "if=none,"+drive)
	}
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = dir, os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	commands, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	answers, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = cmd.Wait() }) // it has been killed
	q := &qemu{commands, json.NewDecoder(answers), filepath.Join(dir, name+".sock")}
	return q, errors.Join(q.do("qmp_capabilities", object{}),
		q.do("nbd-server-start", object{"addr": object{"type": "unix", "data": object{"path": name + ".sock"}}}))
}

func (q *qemu) do(command string, arguments object) error {
	err := json.NewEncoder(q.commands).Encode(object{"execute": command, "arguments": arguments})
	for err == nil {
		var answer struct{ Return, Error json.RawMessage }
		if err = q.answers.Decode(&answer); answer.Return != nil {
			return nil
		} else if answer.Error != nil {
			err = errors.New(string(answer.Error))
		}
	}
	return fmt.Errorf("QEMU's %s: %w", command, err)
}

func (q *qemu) export(drive string) error {
	return q.do("nbd-server-add", object{"device": drive, "writable": true})
}

// replicated is QEMU's block replication as COLO sets it up: a quorum of the image
// and the secondary's disk, and there the replication driver over an active and a
// hidden disk. The commands that QEMU has for Xen drive it without a VM.
type replicated struct {
	near, far          *qemu
	primary, secondary string
	qemuImg            string
}

func startReplicated(ctx context.Context, dir string) (*replicated, error) {
	qemuImg, err := testenv.Find("qemu-img", "qemu-utils")
	if err != nil {
		return nil, err
	}
	for name, format := range map[string]string{"primary": "raw", "secondary": "raw", "active": "qcow2", "hidden": "qcow2"} {
		args := []string{"create", "-f", format, filepath.Join(dir, name+".img"), fmt.Sprint(diskBytes())}
		if out, err := exec.CommandContext(ctx, qemuImg, args...).CombinedOutput(); err != nil {
			return nil, fmt.Errorf("qemu-img: %w\n%s", err, out)
		}
	}
	r := &replicated{qemuImg: qemuImg}
	r.far, err = startQEMU(ctx, dir, "secondary", "id=disk,driver=raw,file.filename=secondary.img",
		"id=vm,driver=replication,mode=secondary,top-id=vm,file.driver=qcow2,file.file.filename=active.img,"+
			"file.backing.driver=qcow2,file.backing.file.filename=hidden.img,file.backing.backing=disk")
	if err != nil {
		return nil, err
	}
	if err := errors.Join(r.far.export("disk"), fill(ctx, bench.URI(r.far.socket, "disk"))); err != nil {
		return nil, err
	}
	r.near, err = startQEMU(ctx, dir, "primary", "id=vm,driver=quorum,read-pattern=fifo,vote-threshold=1,"+
		"children.0.driver=raw,children.0.file.filename=primary.img,children.1.driver=replication,children.1.mode=primary,"+
		"children.1.file.driver=nbd,children.1.file.server.type=unix,children.1.file.server.path=secondary.sock,children.1.file.export=disk")
	if err != nil {
		return nil, err
	}
	r.primary, r.secondary = bench.URI(r.near.socket, "vm"), bench.URI(r.far.socket, "vm")
	return r, errors.Join(
		r.far.do("xen-set-replication", object{"enable": true, "primary": false}),
		r.near.do("xen-set-replication", object{"enable": true, "primary": true}),
		r.far.export("vm"), r.near.export("vm"), fill(ctx, r.primary), r.checkpoint())
}

// checkpoint empties the active and hidden disks.
func (r *replicated) checkpoint() error {
	return errors.Join(r.near.do("xen-colo-do-checkpoint", object{}), r.far.do("xen-colo-do-checkpoint", object{}))
}

// verify shows that the baseline did its work: QEMU hides a write that failed to reach the secondary.
func (r *replicated) verify(ctx context.Context) error {
	if out, err := exec.CommandContext(ctx, r.qemuImg, "compare", "-f", "raw", "-F", "raw", r.primary, r.secondary).CombinedOutput(); err != nil {
		return fmt.Errorf("compare QEMU's two disks after a checkpoint: %w\n%s", err, out)
	}
	return nil
}
