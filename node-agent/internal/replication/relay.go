package replication

import "slices"

// A volume that has migrated is Fenced, and its primary relays its clients to the
// far one, message by message. Their IDs stay the same, and the far log has taken
// over the origins, so a request that is sent again is still applied once.
//
// Each primary knows the other as a node whose name no real one can have. Onward
// is linked only once the switch is committed, so until then the clients just wait.
const (
	Onward   Node = "/onward"
	Upstream Node = "/upstream"
)

// relay passes on what the clients have queued. A handle goes on from before the
// fence, which saves the guest a round trip: the far log holds all that this one does.
func (p *primary) relay() {
	if p.access() != Fenced || !p.linked(Onward) {
		return
	}
	for _, c := range p.clients {
		if !c.relayed {
			c.relayed = true
			p.out.send(Onward, &Open{Handle: c.handle})
		}
		if c.refused != 0 {
			continue
		}
		for _, r := range c.changes {
			p.out.send(Onward, &r)
			p.out.release(r.Data)
		}
		c.changes = slices.Delete(c.changes, 0, len(c.changes))
	}
	for _, q := range p.queries {
		if !q.client.closed {
			p.out.send(Onward, &q.Request)
		}
	}
	p.queries = nil
}

// fromOnward passes back what the far primary says to a client.
func (p *primary) fromOnward(handle Handle, message Message) {
	i := slices.IndexFunc(p.clients, func(c *client) bool { return c.handle == handle && c.relayed })
	if i < 0 {
		return
	}
	c := p.clients[i]
	switch m := message.(type) {
	case *Opened:
		if !c.greeted {
			c.greeted = true
			p.out.send(c.node, m)
		}
	case *Reply:
		p.reply(c, *m)
	case *Close:
		p.out.send(c.node, m)
		p.dropClients(func(other *client) bool { return other == c })
	}
}

// loseOnward has the relayed clients open new handles, and so learn what the far log holds.
func (p *primary) loseOnward() {
	p.dropClients(func(c *client) bool {
		if c.relayed {
			p.out.send(c.node, &Close{Handle: c.handle})
		}
		return c.relayed
	})
}

// displaceUpstream cuts off the clients at the site that the volume came from, before
// a pod here changes it. No access mode holds across sites, and a guest that has moved
// writes only once it has stopped there.
func (p *primary) displaceUpstream(writer *client) {
	if writer.grant == Unrestricted {
		return
	}
	p.dropClients(func(c *client) bool {
		if c.node == Upstream {
			p.out.send(c.node, &Close{c.handle, true})
		}
		return c.node == Upstream
	})
}
