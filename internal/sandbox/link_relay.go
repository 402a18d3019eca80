package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const (
	// listeningFile appears once the relay has its ports.
	listeningFile = "listening"
	// gatewayFile, in the controller's folder, has the address of its gateway.
	gatewayFile = "gateway"
)

// startLinked starts daemons, and then the relays to the sandboxes that are not down.
func (s *Sandbox) startLinked(ctx context.Context, daemons []daemon) error {
	if err := s.start(ctx, daemons...); err != nil {
		return err
	}
	for _, l := range s.links() {
		err := l.locked(func() error {
			far := &Sandbox{dir: l.ends[1-l.endOf(s)].Dir}
			if l.relay().running() || far.load() != nil || !slices.ContainsFunc(far.Names(), far.Running) {
				return nil
			}
			return s.start(ctx, l.relay())
		})
		if err != nil {
			return fmt.Errorf("%w\nIf another program has taken the link's port, sandbox link moves to a free one", err)
		}
	}
	return nil
}

// stopLinks comes after the sandbox's own processes have ended, so that the other
// end cannot start a relay again.
func (s *Sandbox) stopLinks() error {
	var errs []error
	for _, l := range s.links() {
		errs = append(errs, l.locked(func() error { return kill(l.relay().process) }))
	}
	return errors.Join(errs...)
}

func (l *Link) relay() daemon {
	return daemon{
		process: process{name: Relay, dir: l.path(0)},
		command: func(context.Context) (*exec.Cmd, error) {
			program := l.by.options.Programs.Sandbox
			if _, err := os.Stat(program); err != nil {
				return nil, fmt.Errorf("%w; run make sandbox", err)
			}
			if err := os.Remove(l.path(0, listeningFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
			return exec.Command(program, "relay", l.path(0)), nil
		},
		ready: func(context.Context) error {
			_, err := os.Stat(l.path(0, listeningFile))
			return err
		},
	}
}

// RunRelay is the relay's process. folder has its files.
func RunRelay(ctx context.Context, folder string) error {
	l, err := readLink(folder)
	if err != nil {
		return err
	}
	panel, err := relay.OpenPanel(l.path(0, panelFile))
	if err != nil {
		return err
	}
	var ends [2]relay.End
	for i, end := range l.ends {
		ends[i] = relay.End{Listen: end.Address, Target: (&Sandbox{dir: end.Dir}).gatewayAddress}
	}
	r, err := relay.Listen(ctx, panel, ends)
	if err != nil {
		return err
	}
	if err := writeFile(l.path(0, listeningFile), nil); err != nil {
		return err
	}
	go r.Run(ctx)
	// A relay whose folder is removed could no longer be found and stopped.
	for ctx.Err() == nil && exists(l.path(0, linkFile)) && exists(l.path(1, linkFile)) {
		ctxtime.Sleep(ctx, time.Second)
	}
	return nil
}

// newGatewayAddress picks a port for each start of the controller. Only relays dial it.
func (s *Sandbox) newGatewayAddress() (string, error) {
	address, err := s.freeAddress(Controller)
	if err != nil {
		return "", err
	}
	return address, errors.Join(os.MkdirAll(s.path(Controller), 0o700), writeFile(s.path(Controller, gatewayFile), []byte(address)))
}

func (s *Sandbox) gatewayAddress() (string, error) {
	// The port of a dead controller may be another program's by now.
	if !s.Running(Controller) {
		return "", errors.New("the controller is not running")
	}
	address, err := os.ReadFile(s.path(Controller, gatewayFile))
	return string(address), err
}
