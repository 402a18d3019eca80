package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"k8s.io/apimachinery/pkg/util/uuid"

	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	cephOSDs    = 2
	cephMonitor = "[v2:127.0.0.1:3300]"
	cephConfig  = `[global]
fsid = %[1]s
mon host = %[2]s
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
run dir = %[3]s
crash dir = %[3]s
keyring = %[3]s/keyring
log file = %[3]s/$name.log
mon cluster log file = %[3]s/cluster.log
mon data = %[3]s/$name
osd data = %[3]s/$name
osd objectstore = bluestore
bluestore block create = true
bluestore block preallocate file = true
bluestore block size = %[4]d
osd crush chooseleaf type = 0
osd pool default size = 2
osd pool default pg autoscale mode = off
rbd cache = false
`
)

// ceph is one monitor and two BlueStore OSDs on files, in a network namespace
// that has only loopback, and one RBD image with a copy on each OSD.
type ceph struct {
	// launcher runs a command in that namespace.
	launcher []string
}

func (c *ceph) inside(program string, args ...string) []string {
	return slices.Concat(c.launcher, []string{located(program)}, args)
}

func (c *ceph) run(ctx context.Context, commands ...[]string) error {
	for _, words := range commands {
		if _, err := output(ctx, c.inside(words[0], words[1:]...)...); err != nil {
			return err
		}
	}
	return nil
}

func (c *ceph) direct() endpoint {
	return endpoint{launcher: c.launcher, options: []string{"--ioengine=rbd", "--clientname=admin", "--pool=rbd", "--rbdname=bench"}, flush: "--fsync=1"}
}

// dropCache empties BlueStore's own, since it does not use the kernel's.
func (c *ceph) dropCache(ctx context.Context) error {
	return c.run(ctx, []string{"ceph", "tell", "osd.*", "cache", "drop"})
}

func openCeph(ctx context.Context, l *lab) (store, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	dir, config, monitors, id := l.path("ceph"), l.path("ceph", "ceph.conf"), l.path("ceph", "monmap"), string(uuid.NewUUID())
	err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(config, fmt.Appendf(nil, cephConfig, id, cephMonitor, dir, 2*volumeBytes+4096*mib), 0o600))
	if err != nil {
		return nil, err
	}
	holder := command(context.WithoutCancel(ctx), "sleep", "infinity")
	holder.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	if err := l.start(ctx, "", holder); err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	c := &ceph{launcher: []string{"nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", holder.Process.Pid), "env", "CEPH_CONF=" + config}}
	err = c.run(ctx,
		[]string{"ip", "link", "set", "lo", "up"},
		[]string{"monmaptool", "--create", "--addv", "a", cephMonitor, "--fsid", id, monitors},
		[]string{"ceph-mon", "--mkfs", "--id", "a", "--monmap", monitors})
	if err == nil {
		err = l.serve(ctx, "", c.inside("ceph-mon", "-f", "--id", "a")...)
	}
	for number := 0; number < cephOSDs && err == nil; number++ {
		err = c.addOSD(ctx, l, strconv.Itoa(number))
	}
	if err == nil {
		err = sandbox.Poll(ctx, func() error { return c.allUp(ctx) })
	}
	if err != nil {
		return nil, err
	}
	return c, c.run(ctx,
		[]string{"ceph", "osd", "pool", "create", "rbd", "32"},
		[]string{"rbd", "create", "--size", fmt.Sprint(volumeBytes/mib, "M"), "rbd/bench"})
}

func (c *ceph) addOSD(ctx context.Context, l *lab, number string) error {
	if err := os.Mkdir(l.path("ceph", "osd."+number), 0o700); err != nil {
		return err
	}
	id := string(uuid.NewUUID())
	err := c.run(ctx, []string{"ceph", "osd", "new", id, number}, []string{"ceph-osd", "--mkfs", "--id", number, "--osd-uuid", id})
	if err != nil {
		return err
	}
	return l.serve(ctx, "", c.inside("ceph-osd", "-f", "--id", number)...)
}

// allUp must hold before the pool is made, or that would start with one copy.
func (c *ceph) allUp(ctx context.Context) error {
	out, err := output(ctx, c.inside("ceph", "osd", "stat", "--format=json")...)
	if err != nil {
		return err
	}
	var stat struct {
		Up int `json:"num_up_osds"`
	}
	if err := json.Unmarshal(out, &stat); err != nil || stat.Up == cephOSDs {
		return err
	}
	return fmt.Errorf("%d of %d OSDs are up", stat.Up, cephOSDs)
}
