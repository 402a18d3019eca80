package sandbox

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/internal/sandbox/relay"
)

const (
	// Each of two linked sandboxes has a folder links/ID with the linkFile. That of
	// the first also has the relay's files.
	linksFolder = "links"
	linkFile    = "link.json"
	panelFile   = "panel"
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
