// Chaos breaks two sites at random under verified writers. See docs/chaos.md.
//
// It runs itself again as the init process of new PID, mount and network
// namespaces. However that ends, the kernel takes the whole rig with it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/go-logr/logr"
	"k8s.io/klog/v2"
)

const initStage = "chaos-init"

type options struct {
	seed     uint64
	duration time.Duration
	faults   int
	short    bool
	patience time.Duration
}

func main() {
	var o options
	flag.Uint64Var(&o.seed, "seed", 0, "picks the faults and the writes (default a random one)")
	flag.DurationVar(&o.duration, "duration", 30*time.Minute, "the least time to run for")
	flag.IntVar(&o.faults, "faults", 200, "the least number of faults")
	flag.BoolVar(&o.short, "short", false, "cause each kind of fault once, whatever -duration and -faults say")
	flag.DurationVar(&o.patience, "patience", 5*time.Minute, "how long anything may take to recover or finish")
	flag.Parse()
	if flag.NArg() > 0 || o.duration < 0 || o.faults < 0 || o.patience <= 0 {
		fmt.Fprintln(os.Stderr, "chaos takes only flags, with no negative value and some patience")
		flag.Usage()
		os.Exit(2)
	}
	if o.seed == 0 {
		o.seed = 1 + rand.Uint64N(1e9)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// Whoever was reading the output may be gone by the time of cleaning up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	var err error
	if os.Args[0] == initStage {
		err = runInit(ctx, o)
	} else {
		err = supervise(ctx)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func supervise(ctx context.Context) error {
	if os.Geteuid() != 0 {
		return errors.New("run it as root, to make namespaces and mount file systems")
	}
	for program, from := range map[string]string{"ip": "iproute2", "nft": "nftables", "nsenter": "util-linux"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; install %s", err, from)
		}
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	cmd.Args[0], cmd.Stdout, cmd.Stderr = initStage, os.Stdout, os.Stderr
	// Unlike loopback, the hosts' addresses would go to a proxy.
	cmd.Env = append(os.Environ(), "NO_PROXY=*")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWNET}
	// The pipe closes even if this process is killed.
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	cmd.Cancel = lifeline.Close
	return cmd.Run()
}

func runInit(ctx context.Context, o options) error {
	if os.Getpid() != 1 {
		return errors.New("the init stage must have a PID namespace of its own")
	}
	if err := syscall.Mount("none", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("keep mounts from the host: %w", err)
	}
	if err := syscall.Mount("proc", "/proc", "proc", 0, ""); err != nil {
		return fmt.Errorf("mount /proc: %w", err)
	}
	// client-go logs some of the errors that it also returns.
	klog.SetLogger(logr.Discard())
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	dir, err := os.MkdirTemp("", "godwit-chaos-")
	if err != nil {
		return err
	}
	c := &campaign{options: o, dir: dir, journal: newJournal()}
	fmt.Printf("Seed %d, in %s\n", o.seed, dir)
	if err = c.run(ctx); err != nil && ctx.Err() == nil {
		return c.autopsy(err)
	}
	if err == nil {
		c.report()
	} else {
		err = errors.New("interrupted")
	}
	for _, s := range c.sites {
		err = errors.Join(err, s.dismantle())
	}
	return errors.Join(err, os.RemoveAll(dir))
}
