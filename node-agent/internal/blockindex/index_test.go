package blockindex

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const piece = 64 << 10

// alone returns a node that lists one volume.
func alone(t *testing.T) (*node, Image) {
	n, image := newSite(t, "a")[0], on("a", "prod", "db")
	n.list(Catalog{Images: []Image{image}})
	return n, image
}

// refresh makes one pass, and returns how much of the volume that read.
func (n *node) refresh(image Image, v *logged) int64 {
	_, shelves, _ := n.current()
	now, _ := v.state()
	before := v.read.Load()
	_, err := n.update(n.t.Context(), shelves[image.Key], now)
	must(n.t, err)
	return v.read.Load() - before
}

// restart forgets all but the files.
func (n *node) restart() {
	catalog, shelves, _ := n.current()
	for _, sh := range shelves {
		sh.close()
	}
	n.mu.Lock()
	n.shelves = nil
	n.mu.Unlock()
	n.list(catalog)
}

func TestOnlyChangesAreReadAgain(t *testing.T) {
	n, image := alone(t)
	first, second, far := noise(1, 2*mib), noise(2, 64<<10), noise(3, mib)
	v := newLogged(t, 16<<40, first)
	v.write(5<<40-mib/2, far)
	if read := n.refresh(image, v); read > 6*mib {
		t.Errorf("%d bytes read for 3 MiB of data", read)
	}
	n.requireHas("prod", slices.Concat(first, far), 3*mib)

	n.restart()
	v.write(0, second)
	v.write(mib, make([]byte, mib))
	if read := n.refresh(image, v); read > 80<<10 {
		t.Errorf("%d bytes read for a change of 64 KiB", read)
	}
	n.requireHas("prod", slices.Concat(second, far), len(second)+len(far))
	n.requireHas("prod", first, mib-len(second))

	// Another history may have anything under the same numbers.
	v.history = rep.History{{Epoch: 2, Primary: 1}}
	if read := n.refresh(image, v); read < 2*mib {
		t.Errorf("only %d bytes read of a log that never passed through the position", read)
	}
}

func TestAPartitionAtSector63IsIndexedOnItsOwnBlocks(t *testing.T) {
	n, image := alone(t)
	content, start := noise(1, mib), int64(zoneBytes-mib/2)
	v := newLogged(t, 2*zoneBytes, nil)
	shifted := slices.Concat(make([]byte, 63*512), content, make([]byte, 512))
	v.write(start, shifted)
	n.refresh(image, v)
	n.requireHas("prod", content, 0)

	table := make([]byte, blockSize)
	table[446+4], table[510], table[511] = 0x83, 0x55, 0xaa
	binary.LittleEndian.PutUint32(table[446+8:], 63)
	v.write(0, table)
	n.refresh(image, v)
	n.requireHas("prod", content, mib)

	// A block is part of two units, here of two zones.
	v.write(zoneBytes, noise(2, blockSize))
	n.refresh(image, v)
	n.requireHas("prod", content, mib-2*unitSize)
}

func TestUnfetchedBlocksAreLeftUntilTheyAreFilled(t *testing.T) {
	n, image := alone(t)
	content := noise(1, mib)
	v := newLogged(t, 4*mib, content)
	v.append(blocklog.Record{Kind: blocklog.Unfetched, Block: 10, Count: 5})
	n.refresh(image, v)
	n.requireHas("prod", content, mib-5*blockSize)
	v.write(10*blockSize, content[10*blockSize:15*blockSize])
	n.refresh(image, v)
	n.requireHas("prod", content, mib)
}

func TestTheIndexFollowsWritesAndForgetsWhatIsDeleted(t *testing.T) {
	n, image := alone(t)
	first, second := noise(1, mib), noise(2, mib)
	v := newLogged(t, 4*mib, first)
	stop := n.leads(image, v)
	n.requireHas("prod", first, mib)
	n.await(image, func() { v.write(0, second) })
	n.requireHas("prod", first, 0)
	n.requireHas("prod", second, mib)

	stop()
	n.requireHas("prod", second, 0)
	if n.pool.charged.Load() == 0 {
		t.Error("the pool was not charged")
	}
	n.list(Catalog{})
	if left, err := os.ReadDir(n.Dir); err != nil || len(left) > 0 || n.pool.charged.Load() != 0 {
		t.Errorf("left behind: %v, %v, and %d bytes charged", left, err, n.pool.charged.Load())
	}
}

func TestTheIndexLeavesTheLastOfThePoolToVolumes(t *testing.T) {
	n, image := alone(t)
	n.pool.full.Store(true)
	_, shelves, _ := n.current()
	now, _ := newLogged(t, mib, noise(1, mib)).state()
	if _, err := n.update(t.Context(), shelves[image.Key], now); !errors.Is(err, errNoRoom) || n.pool.charged.Load() != 0 {
		t.Errorf("%v, with %d bytes charged", err, n.pool.charged.Load())
	}
	if n.Library("hq", "prod").Reserve(1) {
		t.Error("a migration got room for its file")
	}
}

func TestASeedSparesTheZonesThatAreTheSame(t *testing.T) {
	n, older, newer := newSite(t, "a")[0], on("a", "prod", "older"), on("a", "test", "newer")
	n.list(Catalog{Images: []Image{older, newer}})
	same, kept, added := noise(1, piece), noise(2, piece), noise(3, piece)
	v := newLogged(t, 2*zoneBytes, same)
	v.write(zoneBytes, kept)
	n.refresh(older, v)
	then, _ := v.state()
	v.write(zoneBytes+piece, added)
	now, _ := v.state()
	now.seed, now.sinceSeed = n.shelves[older.Key], now.since(then.position)
	v.read.Store(0)
	_, err := n.update(t.Context(), n.shelves[newer.Key], now)
	must(t, err)
	a, _ := os.Stat(now.seed.path(0))
	if b, _ := os.Stat(n.shelves[newer.Key].path(0)); !os.SameFile(a, b) || v.read.Load() > piece+blockSize {
		t.Errorf("%d bytes read, and the unchanged zone shared: %v", v.read.Load(), os.SameFile(a, b))
	}
	n.list(Catalog{Images: []Image{newer}})
	n.requireHas("test", slices.Concat(same, kept, added), 3*piece)
}

func TestAStaleIndexCannotCorruptTheCopy(t *testing.T) {
	nodes, image := newSite(t, "a", "b"), on("b", "prod", "base")
	content := noise(1, 4*piece)
	v := newLogged(t, 4*piece, content)
	for _, n := range nodes {
		n.list(Catalog{Images: []Image{image}})
	}
	nodes[1].refresh(image, v)
	v.write(piece, noise(2, piece))
	v.write(3*piece, make([]byte, piece))
	for _, n := range nodes {
		if claimed, sound := claims(t, n.Library("hq", "prod"), content); claimed != 4*piece || sound != 2*piece {
			t.Fatalf("the index is not stale: %d claimed, %d right", claimed, sound)
		}
		if sent := migrate(t, n.Library("hq", "prod"), content); sent != 2*piece {
			t.Errorf("%d bytes sent to %s; want the half that changed", sent, n.Node)
		}
	}
	nodes[1].stop()
	if sent := migrate(t, nodes[0].Library("hq", "prod"), content); sent != 4*piece {
		t.Errorf("%d bytes sent with the neighbour down", sent)
	}
}

func TestADamagedOrLostIndexIsMadeAnew(t *testing.T) {
	content := noise(1, piece)
	flip := func(at int) func(string) error {
		return func(file string) error {
			b, err := os.ReadFile(file)
			if err != nil {
				return err
			}
			b[at] ^= 2
			return os.WriteFile(file, b, 0o600)
		}
	}
	for name, damage := range map[string]func(file string) error{
		"page":      flip(4096 + 100),
		"header":    flip(fieldsAt),
		"version":   flip(len(magic)),
		"truncated": func(file string) error { return os.Truncate(file, 5000) },
		"removed":   func(file string) error { return os.RemoveAll(filepath.Dir(filepath.Dir(file))) },
	} {
		t.Run(name, func(t *testing.T) {
			n, image := alone(t)
			v := newLogged(t, piece, content)
			n.refresh(image, v)
			must(t, damage(filepath.Join(n.Dir, image.Key, "0")))
			if name == "header" || name == "version" {
				n.restart()
			}
			n.leads(image, v)
			migrate(t, n.Library("hq", "prod"), content)
			eventually(t, "whole again", func() bool {
				_, sound := claims(t, n.Library("hq", "prod"), content)
				return sound == piece
			})
			if v.read.Load() < 2*piece {
				t.Error("the volume was not read again")
			}
		})
	}
}

func TestANamespaceUsesOnlyItsOwnAndSharedVolumes(t *testing.T) {
	nodes := newSite(t, "a", "b")
	images := []Image{on("a", "prod", "db"), on("b", "prod", "web"), on("a", "rival", "db"), on("b", "rival", "web"), on("b", "rival", "golden")}
	catalog := Catalog{Images: images, Shared: map[string][]string{"hq": {"rival/golden"}, "other": {"rival/db"}}}
	var contents [][]byte
	for _, n := range nodes {
		n.list(catalog)
	}
	for i, image := range images {
		contents = append(contents, noise(byte(i), piece))
		nodes[image.Node[0]-'a'].refresh(image, newLogged(t, piece, contents[i]))
	}
	n := nodes[0]
	for i, want := range []int{piece, piece, 0, 0, piece} {
		n.requireHas("prod", contents[i], want)
	}
	n.requireHas("rival", slices.Concat(contents[2:]...), 3*piece)
	if sent := migrate(t, n.Library("hq", "prod"), slices.Concat(contents...)); sent != 2*piece {
		t.Errorf("%d bytes sent; want the rival's two volumes that are not shared", sent)
	}

	// Withdrawing a share holds for a migration that has begun.
	library := n.Library("hq", "prod")
	n.list(Catalog{Images: images})
	if claimed, _ := claims(t, library, contents[4]); claimed != 0 {
		t.Errorf("%d bytes of a volume that is no longer shared", claimed)
	}
}
