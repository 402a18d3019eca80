package sandbox

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const (
	// Each of two linked sandboxes has a folder links/ID with the linkFile. That of
	// the first also has the relay's files.
	linksFolder = "links"
	linkFile    = "link.json"
	panelFile   = "panel"
	// listeningFile appears once the relay has its ports.
	listeningFile = "listening"
	// gatewayFile, in the controller's folder, has the address of its gateway.
	gatewayFile = "gateway"
)

// Link is the shaped link between two sandboxes. Its relay is a process of its
// own, which runs while neither is down.
type Link struct {
	ends [2]linkEnd
	// by starts the relay.
	by *Sandbox
}

type linkEnd struct {
	Dir string `json:"dir"`
	// Address is where the relay listens for the gateway of the sandbox in Dir.
	Address string `json:"address"`
}

// LinkTo pairs two running sandboxes for the default namespace, and returns when
// each has heard the other. If they are paired already it changes only the shape.
func (s *Sandbox) LinkTo(ctx context.Context, other *Sandbox, shape relay.Shape) (*Link, error) {
	if err := shape.Validate(); err != nil {
		return nil, err
	}
	l := &Link{by: s}
	for i, end := range []*Sandbox{s, other} {
		if !end.Running(APIServer) || !end.Running(Controller) {
			return nil, fmt.Errorf("the sandbox in %s is not running; sandbox up starts it", end.dir)
		}
		var err error
		if l.ends[i].Dir, err = filepath.EvalSymlinks(end.dir); err != nil {
			return nil, err
		}
	}
	if l.ends[0].Dir == l.ends[1].Dir {
		return nil, errors.New("a link needs two different sandboxes")
	}
	sides := [2]*Sandbox{s, other}
	if l.ends[0].Dir > l.ends[1].Dir {
		slices.Reverse(l.ends[:])
		slices.Reverse(sides[:])
	}
	if err := errors.Join(l.checkName(sides[0], 1), l.checkName(sides[1], 0), os.MkdirAll(l.path(0), 0o700)); err != nil {
		return nil, err
	}
	err := l.locked(func() error {
		if err := l.steer(func(p *relay.Panel) { p.SetShape(shape); p.SetCut(false) }); err != nil {
			return err
		}
		if err := l.settleAddresses(); err != nil {
			return err
		}
		if err := s.start(ctx, l.relay()); err != nil {
			return err
		}
		return l.pair(ctx, sides)
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

// checkName refuses a second link to a folder of the same name.
func (l *Link) checkName(s *Sandbox, far int) error {
	name := siteName(l.ends[far].Dir)
	for _, known := range s.links() {
		if dir := known.ends[1-known.endOf(s)].Dir; dir != l.ends[far].Dir && siteName(dir) == name {
			return fmt.Errorf("%s already has a site named %s, in %s; give the folder another name", s.dir, name, dir)
		}
	}
	return nil
}

// settleAddresses keeps the relay's ports, unless another program has taken one.
func (l *Link) settleAddresses() error {
	if stored, err := readLink(l.path(0)); err == nil {
		l.ends = stored.ends
	}
	for i := range l.ends {
		end := &l.ends[i]
		for end.Address == "" || end.Address == l.ends[1-i].Address || (!l.relay().running() && !addressFree(end.Address)) {
			var err error
			if end.Address, err = l.by.freeAddress(Relay); err != nil {
				return err
			}
		}
	}
	content, err := json.Marshal(l.ends)
	for i := range l.ends {
		err = errors.Join(err, os.MkdirAll(l.path(i), 0o700), writeFile(l.path(i, linkFile), content))
	}
	return err
}

func readLink(folder string) (*Link, error) {
	content, err := os.ReadFile(filepath.Join(folder, linkFile))
	if err != nil {
		return nil, err
	}
	l := &Link{}
	return l, json.Unmarshal(content, &l.ends)
}

// links leaves out those of which either sandbox has been removed, moved or made anew.
func (s *Sandbox) links() []*Link {
	folders, _ := os.ReadDir(s.path(linksFolder))
	var links []*Link
	for _, folder := range folders {
		l, err := readLink(s.path(linksFolder, folder.Name()))
		if err == nil && l.endOf(s) >= 0 && exists(l.path(0, linkFile)) && exists(l.path(1, linkFile)) {
			l.by = s
			links = append(links, l)
		}
	}
	return links
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func (l *Link) endOf(s *Sandbox) int {
	dir, _ := filepath.EvalSymlinks(s.dir)
	return slices.IndexFunc(l.ends[:], func(end linkEnd) bool { return end.Dir == dir })
}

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

func (l *Link) path(end int, elements ...string) string {
	id := fmt.Sprintf("%.6x", sha256.Sum256([]byte(l.ends[0].Dir+"\x00"+l.ends[1].Dir)))
	return filepath.Join(l.ends[end].Dir, linksFolder, id, filepath.Join(elements...))
}

func (l *Link) locked(do func() error) error {
	held, err := lock(l.path(0, "lock"))
	if err != nil {
		return err
	}
	defer held.Close()
	return do()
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
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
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

func (l *Link) steer(do func(*relay.Panel)) error {
	panel, err := relay.OpenPanel(l.path(0, panelFile))
	if err != nil {
		return err
	}
	do(panel)
	return panel.Close()
}

// Reshape changes the rate and the round trip, of open connections too.
func (l *Link) Reshape(shape relay.Shape) error {
	if err := shape.Validate(); err != nil {
		return err
	}
	return l.steer(func(p *relay.Panel) { p.SetShape(shape) })
}

// Cut silences the link until Restore. Neither end is told.
func (l *Link) Cut() error { return l.steer(func(p *relay.Panel) { p.SetCut(true) }) }

// Pid returns the process ID of the relay.
func (l *Link) Pid() int { return l.relay().state().pid }

// Restore ends a cut. The connections that neither end has given up go on.
func (l *Link) Restore() error { return l.steer(func(p *relay.Panel) { p.SetCut(false) }) }

// Reset breaks every open connection, and loses what was in flight.
func (l *Link) Reset(ctx context.Context) error {
	return l.locked(func() error {
		if err := kill(l.relay().process); err != nil {
			return err
		}
		return l.by.start(ctx, l.relay())
	})
}

// Sent returns the bytes that have ever crossed from one of the two sandboxes to
// the other, with TLS and without TCP's and IP's headers.
func (l *Link) Sent(from *Sandbox) (bytes int64, err error) {
	end := l.endOf(from)
	if end < 0 {
		return 0, fmt.Errorf("%s is not an end of this link", from.dir)
	}
	err = l.steer(func(p *relay.Panel) { bytes = p.Sent(end) })
	return bytes, err
}
