package replication

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// client is the primary's end of an attachment's handle.
type client struct {
	node            Node
	handle          Handle
	grant           Grant
	greeted, closed bool
	// relayed means that the far primary serves the handle.
	relayed bool
	// changes wait their turn, in order. The attachment's window bounds them.
	changes []Request
	// refused is the last refusal, until the attachment has noted it.
	refused uint64
	// repair holds up the first change, which needs a block that is bad or unfetched.
	repair *repair
	// fetched has the blocks of the source that the first change has needed.
	fetched []blocklog.Fetched
}

// waiter is a reply that waits for the set to reach seq.
type waiter struct {
	client      *client
	id, durable uint64
	seq         Seq
}

func (p *primary) fromClient(from Node, handle Handle, message Message) {
	if from == Onward {
		p.fromOnward(handle, message)
		return
	}
	i := slices.IndexFunc(p.clients, func(c *client) bool { return c.handle == handle && c.node == from })
	if i < 0 {
		if m, ok := message.(*Open); ok && handle.Epoch == p.epoch {
			p.open(from, m)
		}
		return
	}
	c := p.clients[i]
	switch m := message.(type) {
	case *Close:
		p.dropClients(func(other *client) bool { return other == c })
	case *Noted:
		if m.ID == c.refused {
			c.refused = 0
		} else if c.relayed {
			p.out.send(Onward, m)
		}
	case *Request:
		switch {
		case m.Op.Changes():
			c.changes = append(c.changes, *m)
		case m.Op == blockio.Flush && !c.relayed:
			p.unsynced = append(p.unsynced, waiter{c, m.ID, p.state.Applied(handle.Attachment), p.head()})
		default:
			p.queries = append(p.queries, &Query{Request: *m, client: c, arrived: p.out.Now})
		}
	}
}

// open ignores a grant that is newer than the status known here, and an attachment
// that differs with it about the source. The Open comes again.
func (p *primary) open(from Node, m *Open) {
	switch known := p.config.Membership; {
	case known.revoked(m.Grant):
		p.out.send(from, &Close{m.Handle, true})
	case known.allows(m.Grant) && !p.rebasing() && m.Generation == known.Source.Generation:
		p.dropClients(func(c *client) bool { return c.handle.Attachment == m.Attachment })
		p.clients = append(p.clients, &client{node: from, handle: m.Handle, grant: m.Grant})
	}
}

// fence cuts off the clients whose grants are revoked.
func (p *primary) fence() {
	p.dropClients(func(c *client) bool {
		revoked := p.config.Membership.revoked(c.grant)
		if revoked {
			p.out.send(c.node, &Close{c.handle, true})
		}
		return revoked
	})
}

// dropClients forgets their queued changes, which must not land after the
// attachment has moved on.
func (p *primary) dropClients(match func(*client) bool) {
	p.clients = slices.DeleteFunc(p.clients, func(c *client) bool {
		if c.closed = match(c); c.closed && c.relayed {
			p.out.send(Onward, &Close{Handle: c.handle})
		}
		return c.closed
	})
}

// dismissClients ends every handle, and has the attachments open new ones.
func (p *primary) dismissClients() {
	for _, c := range p.clients {
		p.out.send(c.node, &Close{Handle: c.handle})
	}
	p.dropClients(func(*client) bool { return true })
}

// Clients counts the attachments that have a handle on this copy.
func (r *Replica) Clients() int {
	if r.primary == nil {
		return 0
	}
	return len(r.primary.clients)
}

func (p *primary) greetClients() {
	for _, c := range p.clients {
		if !c.greeted && p.access() != Fenced {
			c.greeted = true
			p.out.send(c.node, &Opened{c.handle, p.state.Applied(c.handle.Attachment)})
		}
	}
}

func (p *primary) reply(c *client, reply Reply) {
	if !c.closed {
		reply.Handle = c.handle
		p.out.send(c.node, &reply)
	}
	p.out.release(reply.Data)
}

// complete answers the changes and flushes that the whole set has reached.
func (p *primary) complete() {
	p.unheld = p.answer(p.unheld, p.held)
	p.unsynced = p.answer(p.unsynced, p.durable)
}

func (p *primary) answer(waiters []waiter, reached Seq) []waiter {
	n := 0
	for ; n < len(waiters) && waiters[n].seq <= reached; n++ {
		p.reply(waiters[n].client, Reply{ID: waiters[n].id, Durable: waiters[n].durable})
	}
	return slices.Delete(waiters, 0, n)
}
