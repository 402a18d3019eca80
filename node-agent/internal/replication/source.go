package replication

import "github.com/godwit-storage/godwit/node-agent/internal/blocklog"

// rebasing reports whether the volume has yet to take on its source. Until it has,
// it serves no one. The order is part of the membership, so a successor knows of
// it and starts over.
func (p *primary) rebasing() bool {
	return p.config.Membership.Source.Generation > p.state.Traits.Generation
}

// rebase takes the next step. Whatever was under way belongs to the old contents.
func (p *primary) rebase() {
	p.abandonErrands()
	p.dismissClients()
	source := p.config.Membership.Source
	if p.rebaseOf != source.Generation {
		p.rebaseOf, p.rebaseFrom = source.Generation, 0
	}
	if !p.backlogged() && p.out.Due(p.writeAt) {
		p.out.start(&Rebase{Source: source, Size: p.config.Size, From: p.rebaseFrom})
	}
}

func (p *primary) rebased(j *Rebase) {
	if j.Err != nil {
		p.writeAt = p.out.Now + backOff
		return
	}
	p.stored++
	p.broadcast(j.Change)
	p.rebaseFrom = j.Next
}

// obtain asks for blocks that are still at the source. The request that needs
// them is then tried again with them in hand, so it waits for no fill and needs no room.
func (p *primary) obtain(missing *blocklog.UnfetchedError, into *[]blocklog.Fetched) *repair {
	r := new(repair)
	p.out.start(&Obtain{Traits: p.state.Traits, Block: missing.Block, Count: missing.Count, repair: r, into: into})
	return r
}

func (j *Obtain) deliver() {
	if j.repair.ended, j.repair.mended = true, j.Err == nil; j.Err == nil {
		*j.into = append(*j.into, blocklog.Fetched{Block: j.Block, Data: j.Data})
	}
}
