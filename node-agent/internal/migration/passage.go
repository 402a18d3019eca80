package migration

import (
	"errors"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// version is that of a stored passage.
const version = 1

// landing is how far a volume has arrived. The values are in order, and are stored and sent.
type landing uint8

const (
	// native was not made by a migration.
	native landing = iota
	receiving
	// borrowing takes I/O, and may have unfetched blocks.
	borrowing
	whole
	verified
)

func (l landing) published() agentapi.MigrationStage {
	return [...]agentapi.MigrationStage{agentapi.StageStarting, agentapi.StageCopying, agentapi.StageBorrowing, agentapi.StageWhole, agentapi.StageVerified}[l]
}

func (l *landing) walk(c *codec.Codec) {
	codec.Uint(c, l)
	c.Require(*l <= verified, "unknown stage")
}

// tally counts the bytes that a far copy has got, by kind.
type tally struct{ zero, deduplicated, sent, changed int64 }

func (t *tally) walk(c *codec.Codec) {
	for _, n := range []*int64{&t.zero, &t.deduplicated, &t.sent, &t.changed} {
		codec.Uint(c, n)
	}
}

// passage is a volume's place in its migrations. It is stored in Traits.Migration,
// as package codec writes the fields in the order of walk.
type passage struct {
	in  arrival
	out departure
}

type arrival struct {
	stage landing
	// sourceEpoch is the highest that has called, so that a deposed primary is turned away.
	sourceEpoch rep.Epoch
	// pass is the last round, whole or not. Each block holds what the source's did at its base, or is unfetched.
	pass *catchup.Plan
	// listed means that some round has left blocks unfetched.
	listed bool
	// granted is the change that made the volume writable.
	granted rep.Position
	// attached means that a pod here has had the volume, so no client of the source may open it again.
	attached bool
	tally
}

type departure struct {
	migration []byte
	// attempt is the lowest that is not void.
	attempt uint64
	// fence is the change that fenced the volume, or zero.
	fence rep.Seq
}

func (p *passage) walk(c *codec.Codec) {
	in := &p.in
	in.stage.walk(c)
	codec.Uint(c, &in.sourceEpoch)
	farcopy.WalkPass(c, &in.pass)
	c.Require(in.pass != nil || in.stage <= receiving, "granted with no pass")
	c.Bool(&in.listed)
	in.granted.Walk(c)
	c.Bool(&in.attached)
	in.walk(c)
	c.Bytes(&p.out.migration)
	codec.Uint(c, &p.out.attempt)
	codec.Uint(c, &p.out.fence)
}

func passageOf(traits rep.Traits, config rep.Config) (p passage, err error) {
	if len(traits.Migration) == 0 {
		if config.Arrives {
			p.in.stage = receiving
		}
		return p, nil
	}
	c := codec.Decoder(traits.Migration)
	var format uint64
	if codec.Uint(&c, &format); format != version {
		return p, call.Refuse("UnknownVersion", "the migration's state has format %d, and this release knows %d: upgrade the agent", format, version)
	}
	p.walk(&c)
	if err := c.Finish(); err != nil {
		return passage{}, call.Refuse("StateUnreadable", "the migration's state: %v", err)
	}
	return p, nil
}

// Borrowing reports whether a volume may still have blocks at the site that it migrated from.
func Borrowing(traits rep.Traits) bool {
	p, err := passageOf(traits, rep.Config{})
	return err != nil || p.in.stage == borrowing
}

// Landed reports whether a volume that has yet to be granted is at a state that its source had.
func Landed(traits rep.Traits) bool {
	p, err := passageOf(traits, rep.Config{})
	return err == nil && p.in.stage == receiving && p.in.pass != nil && p.in.pass.Done() && !p.in.listed
}

// traits returns a volume's traits with this passage. An access that a mirror gave it stays.
func (p *passage) traits(traits rep.Traits) *rep.Traits {
	c := codec.Encoder([]byte{version})
	p.walk(&c)
	switch traits.Migration = c.Encoded(); {
	case p.in.stage == receiving:
		traits.Access = rep.Unfinished
	case p.out.fence != 0:
		traits.Access = rep.Fenced
	case traits.Access == rep.Fenced, traits.Access == rep.Unfinished && p.in.stage != native:
		traits.Access = rep.Writable
	}
	return &traits
}

// passage returns the present one.
func (e *end) passage() (p passage, err error) {
	assignment, _ := e.reign.Assignment()
	gone := e.reign.Inspect(func(h *host.Host) { p, err = passageOf(h.Store().State().Traits, assignment.Config) })
	return p, errors.Join(gone, err)
}

// syncedPassage returns one that no failover can take back.
func (e *end) syncedPassage() (passage, error) {
	return e.travel(rep.Errand{Durable: true}, func(l *leg) error {
		l.idle = true
		return nil
	})
}

// leg is one atomic change of a volume and its passage.
type leg struct {
	*replica.Store
	passage
	// at is where the volume will stand after it.
	at      rep.Position
	records []blocklog.Record
	// idle means that there turned out to be nothing to change.
	idle bool
}

// travel runs edit as an errand, and stores what it leaves in the leg.
func (e *end) travel(errand rep.Errand, edit func(*leg) error) (passage, error) {
	var result passage
	err := farcopy.Edit(e.reign, errand, func(store *replica.Store) (_ rep.Change, err error) {
		assignment, _ := e.reign.Assignment()
		l := leg{Store: store, at: store.State().Head}
		l.at.Seq++
		if l.passage, err = passageOf(store.State().Traits, assignment.Config); err == nil {
			err = edit(&l)
		}
		if result = l.passage; err != nil || l.idle {
			return rep.Change{}, err
		}
		return store.Edit(l.records, 0, l.traits(store.State().Traits))
	})
	if err != nil {
		return passage{}, err
	}
	return result, nil
}
