package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/godwit-storage/godwit/hack/internal/bench"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

// rsyncSettings each come after --no-whole-file.
var rsyncSettings = []string{"-z --zc=zstd -B 4096", "-z --zc=zstd"}

// A peer turns the base image in its folder into the application's, through its link.
type peer struct {
	dir       string
	base, app *image
	// server is where its server is to listen, and address is how its client gets there.
	server, address string
}

func measurePeers(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
	base, app, err := openImages(ctx)
	if err != nil {
		return nil, err
	}
	if alignedWire == 0 {
		s, err := newStage(ctx, b, relay.Shape{})
		if err != nil {
			return nil, err
		}
		aligned, err := s.move(ctx, "aligned", app)
		if alignedWire = aligned.wire; err != nil {
			return nil, err
		}
	}
	// Their bytes do not depend on their speed, so they run side by side.
	figures := make([]bench.Figure, len(rsyncSettings)+1)
	group, ctx := errgroup.WithContext(ctx)
	start := func(i int, name string, run func(context.Context, *peer) error) {
		group.Go(func() error {
			wire, err := (&peer{base: base, app: app}).count(ctx, run)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			figures[i] = bench.Figure{Name: name, Value: megabytes(wire), Unit: "MB", Detail: "through a relay of its own, both ways, with no TLS"}
			return nil
		})
	}
	for i, setting := range rsyncSettings {
		start(i, "rsync "+setting, func(ctx context.Context, p *peer) error { return p.rsync(ctx, setting) })
	}
	start(len(rsyncSettings), "casync over HTTP, seeded with the base", casync)
	if err := group.Wait(); err != nil {
		return nil, err
	}
	best := figures[0]
	for _, f := range figures[:len(rsyncSettings)] {
		if f.Value < best.Value {
			best = f
		}
	}
	return slices.Concat(figures, []bench.Figure{{
		Name: "our bytes over rsync's fewest", Value: megabytes(alignedWire) / best.Value, Target: bench.AtMost(0.9),
		Detail: fmt.Sprintf("%.2f MB against %.2f MB of %s", megabytes(alignedWire), best.Value, best.Name),
	}}), nil
}

func (p *peer) path(name string) string { return filepath.Join(p.dir, name) }

// count runs a peer, checks the file result, and returns the bytes that crossed.
func (p *peer) count(ctx context.Context, run func(context.Context, *peer) error) (wire int64, err error) {
	if p.dir, err = os.MkdirTemp("", "godwit-peer-"); err != nil {
		return 0, err
	}
	defer os.RemoveAll(p.dir)
	if p.server, err = sandbox.FreeAddress(); err != nil {
		return 0, err
	}
	panel, err := relay.OpenPanel(p.path("panel"))
	if err != nil {
		return 0, err
	}
	defer panel.Close()
	var relaying sync.WaitGroup
	defer relaying.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	end := relay.End{Listen: "127.0.0.1:0", Target: func() (string, error) { return p.server, nil }}
	link, err := relay.Listen(ctx, panel, [2]relay.End{end, end})
	if err != nil {
		return 0, err
	}
	relaying.Go(func() { link.Run(ctx) })
	p.address = link.Address(0)
	if err := run(ctx, p); err != nil {
		return 0, err
	}
	result, err := openImage(ctx, p.path("result"))
	if err != nil {
		return 0, err
	}
	return panel.Sent(0) + panel.Sent(1), p.app.compare(result.file)
}

func (p *peer) command(ctx context.Context, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.WaitDelay = p.dir, time.Second
	cmd.Env = append(os.Environ(), "no_proxy=*", "RSYNC_PROXY=")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, output)
	}
	return nil
}

func (p *peer) rsync(ctx context.Context, setting string) error {
	host, port, _ := net.SplitHostPort(p.server)
	config := fmt.Sprintf("use chroot = no\nlog file = %s\n[images]\npath = %s\n", p.path("log"), filepath.Dir(p.app.file.Name()))
	if os.Getuid() == 0 {
		config += "uid = 0\ngid = 0\n"
	}
	if err := errors.Join(os.WriteFile(p.path("conf"), []byte(config), 0o600), p.command(ctx, "cp", "--sparse=always", p.base.file.Name(), "result")); err != nil {
		return err
	}
	var daemon sync.WaitGroup
	defer daemon.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	daemon.Go(func() {
		stop(p.command(ctx, "rsync", "--daemon", "--no-detach", "--config=conf", "--address="+host, "--port="+port))
	})
	err := sandbox.Poll(ctx, func() error {
		conn, err := net.Dial("tcp", p.server)
		if err == nil {
			conn.Close()
		}
		return err
	})
	if err != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	source := "rsync://" + p.address + "/images/" + filepath.Base(p.app.file.Name())
	return p.command(ctx, "rsync", slices.Concat([]string{"--no-whole-file", "--ignore-times", "--sparse"}, strings.Fields(setting), []string{source, "result"})...)
}

func casync(ctx context.Context, p *peer) error {
	if err := p.command(ctx, "casync", "make", "--store=default.castr", "app.caibx", p.app.file.Name()); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", p.server)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: http.FileServer(http.Dir(p.dir))}
	defer server.Close()
	go func() { _ = server.Serve(listener) }() // casync finds out
	return p.command(ctx, "casync", "extract", "--seed="+p.base.file.Name(), "http://"+p.address+"/app.caibx", "result")
}
