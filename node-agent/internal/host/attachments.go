package host

import (
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/ledger"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// attachment serves the clients of one grant, while it has any work.
type attachment struct {
	*rep.Attachment
	grant rep.Grant
	// ledger is nil if the disk would not take it.
	ledger *ledger.Ledger
}

// Client is one user of the volume on this node.
type Client struct {
	attachment *rep.Attachment
	id         rep.Client
	left       bool
}

// Join adds a client under a grant.
func (h *Host) Join(grant rep.Grant) *Client {
	i := slices.IndexFunc(h.attachments, func(a *attachment) bool { return a.grant == grant })
	if i < 0 {
		i, h.attachments = len(h.attachments), append(h.attachments, h.attach(grant))
	}
	a := h.attachments[i]
	return &Client{attachment: a.Attachment, id: a.Join()}
}

func (h *Host) ledgerPath(grant rep.Grant) string {
	return ledger.Path(h.LedgerDir, h.Name, grant)
}

func (h *Host) attach(grant rep.Grant) *attachment {
	book, heritage, err := ledger.Open(h.Home.FS, h.ledgerPath(grant), h.Home.Boot, rep.AttachmentID(h.env.Random()))
	if err != nil {
		h.Log.Warn("the attachment has no ledger, so its next run cannot tell if unflushed writes are lost", "error", err)
	}
	a := &attachment{rep.NewAttachment(heritage, grant, h.Node, &h.out, h.Limits), grant, book}
	a.Configure(h.config.Membership)
	for _, node := range h.links {
		a.LinkUp(node)
	}
	return a
}

// Submit takes a client's request.
func (h *Host) Submit(c *Client, r *blockio.Request) {
	if c.left {
		r.Data = nil
		r.Done(r, blockio.ErrShutdown)
		return
	}
	c.attachment.Submit(c.id, r)
}

// Leave removes a client, and fails its open requests.
func (h *Host) Leave(c *Client) {
	if !c.left {
		c.left = true
		c.attachment.Leave(c.id)
		h.perform()
	}
}

// Attached reports whether the node has clients, or changes that are not yet synced.
func (h *Host) Attached() bool { return len(h.attachments) > 0 }

// Detach fails every request of the present clients, now and later.
func (h *Host) Detach(err error) {
	for _, a := range h.attachments {
		a.Fail(err)
	}
	h.perform()
}

// recordUnsynced runs before any client hears of a completion.
func (h *Host) recordUnsynced() {
	for _, a := range h.attachments {
		if a.ledger == nil {
			continue
		}
		if err := a.ledger.Record(a.Unsynced()); err != nil {
			h.Log.Warn("cannot write the attachment's ledger", "error", err)
			_ = a.ledger.Close()
			a.ledger = nil
		}
	}
}

func (h *Host) tickAttachments() (busy bool) {
	for _, a := range h.attachments {
		a.Tick()
	}
	busy = h.perform()
	h.attachments = slices.DeleteFunc(h.attachments, func(a *attachment) bool {
		if !a.Idle() {
			return false
		}
		// The ledger of the socket's attachment stays, so that short-lived
		// clients share one of the volume's origins.
		if a.ledger != nil {
			_ = a.ledger.Close()
			if a.grant != rep.Unrestricted && a.Unsynced() == 0 {
				_ = h.Home.FS.Remove(h.ledgerPath(a.grant))
			}
		}
		return true
	})
	return busy
}
