package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
)

const (
	// Many of these hit garbage.
	blockFlips, mapFlips, shardFlips, nodeFlips = 16, 8, 16, 4
	// tailBytes is the end of a log, which is seldom synced when its agent is killed.
	tailBytes = 4096
)

// killSpare kills a node at a moment when every volume has a member elsewhere, and returns the volumes.
func (s *site) killSpare(ctx context.Context, node string) ([]sandbox.Volume, error) {
	for {
		if err := s.kill(node); err != nil {
			return nil, err
		}
		volumes, err := s.awaitVolumes(ctx, func(*sandbox.Volume) bool { return false })
		if err != nil || !slices.ContainsFunc(volumes, func(v sandbox.Volume) bool { return len(v.Status.InSync) == 1 && sandbox.InSync(&v, node) }) {
			return volumes, err
		}
		s.note(s.name, "%s was killed with a volume's only member, and is started again", node)
		if err := inOrder(func() error { return s.revive(ctx, node) }, func() error { return s.secure(ctx) }); err != nil {
			return nil, err
		}
	}
}

func (s *site) wipe(ctx context.Context, f fault) (func() error, error) {
	volumes, err := s.killSpare(ctx, f.node)
	if err != nil {
		return nil, err
	}
	s.record(s.name, f, "%s, which is back after %v", f.node, f.length)
	entries, err := os.ReadDir(s.DataDir(f.node))
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.DataDir(f.node), entry.Name())))
	}
	var wiped []v1alpha1.Member
	for _, v := range volumes {
		wiped = append(wiped, slices.DeleteFunc(v.Status.InSync, func(m v1alpha1.Member) bool { return m.Node != f.node })...)
	}
	return func() error {
		_, err := s.awaitVolumes(ctx, func(v *sandbox.Volume) bool {
			return ailing(v) || slices.ContainsFunc(v.Status.InSync, func(m v1alpha1.Member) bool { return slices.Contains(wiped, m) })
		})
		if err != nil {
			return err
		}
		return s.scrubRepository(ctx)
	}, err
}

// flip inverts one bit within the last bytes of one of the files under dir that
// match. Those come and go, so it may find none.
func flip(rng *rand.Rand, dir string, last int64, choose func(paths []string) []string) (where string, err error) {
	var paths []string
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, path)
		}
		return nil
	})
	if paths = choose(paths); len(paths) == 0 {
		return "", fmt.Errorf("%s has no file to flip a bit in", dir)
	}
	file, err := os.OpenFile(pick(rng, paths), os.O_RDWR, 0)
	if err != nil {
		return "", err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return "", errors.Join(fmt.Errorf("%s has no bit to flip", file.Name()), err)
	}
	at, b := info.Size()-1-rng.Int64N(min(last, info.Size())), []byte{0}
	if _, err := file.ReadAt(b, at); err != nil {
		return "", err
	}
	b[0] ^= 1 << rng.IntN(8)
	_, err = file.WriteAt(b, at)
	return fmt.Sprintf("%.12s@%d", info.Name(), at), err
}

func ending(suffixes ...string) func([]string) []string {
	return func(paths []string) []string {
		return slices.DeleteFunc(paths, func(path string) bool {
			return !slices.ContainsFunc(suffixes, func(suffix string) bool { return strings.HasSuffix(path, suffix) })
		})
	}
}

// flipIn flips so many bits in the files under dir.
func (s *site) flipIn(ctx context.Context, f fault, what, dir string, bits int, last int64, choose func([]string) []string) error {
	var places []string
	for range bits {
		err := s.await(ctx, func(context.Context) error {
			where, err := flip(f.rng, dir, last, choose)
			if err == nil {
				places = append(places, where)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	s.record(s.name, f, "%s on %s: %s", what, f.node, strings.Join(places, " "))
	return nil
}

// flipCopy spoils the node's copy of one of the volumes that last, which it has at
// least one of: a site has a volume with a copy on every node.
func (s *site) flipCopy(ctx context.Context, f fault, volumes []sandbox.Volume, bits int, last int64, choose func([]string) []string) (func() error, error) {
	volumes = slices.DeleteFunc(volumes, func(v sandbox.Volume) bool {
		return !sandbox.Placed(&v, f.node) || v.Name != s.mirrored.volume && !slices.ContainsFunc(s.guests, func(g *guest) bool { return g.volume == v.Name })
	})
	if len(volumes) == 0 {
		return nil, fmt.Errorf("%s has no copy", f.node)
	}
	v := pick(f.rng, volumes)
	return func() error { return s.mendCopy(ctx, f, v.Name) }, s.flipIn(ctx, f, v.Name, s.CopyDir(&v, f.node), bits, last, choose)
}

func (s *site) flipBlocks(ctx context.Context, f fault) (func() error, error) {
	volumes, err := s.awaitVolumes(ctx, ailing)
	if err != nil {
		return nil, err
	}
	return s.flipCopy(ctx, f, volumes, blockFlips, poolBytes, ending(".log", ".pack"))
}

func (s *site) flipMetadata(ctx context.Context, f fault) (func() error, error) {
	volumes, err := s.awaitVolumes(ctx, ailing)
	if err != nil {
		return nil, err
	}
	if f.rng.IntN(3) == 0 {
		return s.flipCopy(ctx, f, volumes, 1, poolBytes, ending("/checkpoint", "/synced"))
	}
	return s.flipCopy(ctx, f, volumes, mapFlips, poolBytes, func(paths []string) []string {
		if maps := ending(".map")(slices.Clone(paths)); len(maps) > 0 {
			return maps
		}
		return ending("/checkpoint")(paths) // a young log's map is all in memory
	})
}

// flipTail does to a killed agent's last writes what could pass for a tear.
func (s *site) flipTail(ctx context.Context, f fault) (func() error, error) {
	volumes, err := s.killSpare(ctx, f.node)
	if err != nil {
		return nil, err
	}
	return s.flipCopy(ctx, f, volumes, 1, tailBytes, func(paths []string) []string {
		paths = ending(".log")(paths)
		return paths[max(0, len(paths)-1):]
	})
}

func (s *site) flipShards(ctx context.Context, f fault) (func() error, error) {
	err := s.flipIn(ctx, f, "the repository", filepath.Join(s.DataDir(f.node), "checkpoints"), shardFlips, poolBytes, func(paths []string) []string {
		return slices.DeleteFunc(paths, func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") })
	})
	return func() error { return s.scrubRepository(ctx) }, err
}

// flipNodeFiles spoils what a node can make anew: its key and certificates, the block
// index, the attachments' ledgers and the scrub's progress.
func (s *site) flipNodeFiles(ctx context.Context, f fault) error {
	if err := s.kill(f.node); err != nil {
		return err
	}
	dir := s.DataDir(f.node)
	err := s.flipIn(ctx, f, "the data folder", dir, nodeFlips, poolBytes, func(paths []string) []string {
		part := pick(f.rng, []string{"/tls/", "/index/", "/attachments/", "/scrub"})
		return slices.DeleteFunc(paths, func(path string) bool { return !strings.Contains(strings.TrimPrefix(path, dir), part) })
	})
	if err != nil {
		return err
	}
	return s.reviveLater(ctx, f)
}

// mendCopy ends a flip, which is a fault for as long as it lies on the disk. In half
// of the cases the agent starts anew first, so that its recovery meets the damage.
func (s *site) mendCopy(ctx context.Context, f fault, volume string) error {
	if f.processes == nil && f.rng.IntN(2) == 0 {
		if _, err := s.killSpare(ctx, f.node); err != nil {
			return err
		}
		if err := s.revive(ctx, f.node); err != nil {
			return err
		}
	}
	return s.verifyVolume(ctx, volume)
}
