// Package host runs one volume on one node. It feeds the state machines of
// package replication, performs their effects on the node's copy, and opens,
// maintains and closes that copy.
//
// A Host is single-threaded and deterministic. Time, the network, background work
// and the API server come from an Env: the engine's in an agent, and a seeded one
// in the simulation. Call any number of event methods, then Settle.
package host

import (
	"log/slog"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Env is the world outside a Host. Every continuation is called as an event.
type Env interface {
	Now() rep.Time
	// Random returns a number that is not zero.
	Random() uint64
	// Send queues a message for a linked node, and keeps no reference to it.
	Send(to rep.Node, m rep.Message)
	// Go runs work in the background, and then the continuation that it returns.
	Go(class Class, work func() (then func()))
	// Throttle calls then once that much catch-up may be sent.
	Throttle(bytes int, then func())
	// Swap tries to store a membership, and gives the one that is stored.
	Swap(next rep.Membership, then func(stored rep.Membership, err error))
	Report(Report)
	// Fetch fills data from the source that the traits name. It keeps trying
	// while that may help and this node serves.
	Fetch(traits rep.Traits, first blocklog.Block, data []byte, then func(error))
}

// Class lets an Env bound each kind of background work by itself.
type Class int

// The classes. Prompt work must not wait for any other.
const (
	Prompt Class = iota
	Reading
	Opening
	Upkeep
)

// Report is the state of the node's copy. The zero value means that there is none.
type Report struct {
	Replica    rep.ReplicaID
	Fault      string
	Full       bool
	Incomplete bool
}

// Options describe a Host.
type Options struct {
	Node rep.Node
	// Name is the copy's name in Home.
	Name string
	Home *replica.Home
	// LedgerDir is a folder for the attachments' ledgers, on Home's file system.
	LedgerDir string
	Limits    rep.Limits
	Log       *slog.Logger
}

// Host is one volume on one node.
type Host struct {
	Options
	env    Env
	config rep.Config
	links  []rep.Node

	out         rep.Outbox
	attachments []*attachment
	// local holds messages between the attachments and the copy on this node.
	local []rep.Message

	// copy is nil unless the node's copy is in service.
	copy    *openCopy
	errands []errand
	tap     func(rep.Change, rep.Seq)
	tally   tally
	keeper
}

// New returns a Host with no configuration.
func New(env Env, o Options) *Host { return &Host{Options: o, env: env} }

// Configure gives what the cluster says about the volume.
func (h *Host) Configure(config rep.Config) {
	h.configure(h.config.Merge(config))
	h.perform()
}

func (h *Host) configure(config rep.Config) {
	if before, now := h.config.Membership, config.Membership; h.copy != nil && now.Revision != before.Revision {
		h.Log.Info("membership changed", "epoch", now.Epoch, "primary", now.Primary, "inSync", now.InSync)
	}
	h.config = config
	staying := config.Staying(h.Node)
	h.freed, h.absent = h.freed && staying, h.absent && !staying
	h.out.Now = h.env.Now()
	for _, a := range h.attachments {
		a.Configure(config.Membership)
	}
	if h.copy != nil {
		h.copy.Configure(config)
	}
}

// AppendPeers adds the nodes that the volume needs links to.
func (h *Host) AppendPeers(peers []rep.Node) []rep.Node {
	if h.copy != nil {
		for _, p := range h.config.Placements {
			peers = append(peers, p.Node)
		}
	}
	if primary := h.config.Membership.Primary; h.Attached() && primary != "" {
		peers = append(peers, primary)
	}
	return slices.DeleteFunc(peers, func(n rep.Node) bool { return n == h.Node })
}

// LinkUp says that messages to the node now arrive.
func (h *Host) LinkUp(node rep.Node) {
	h.links = append(h.links, node)
	for _, a := range h.attachments {
		a.LinkUp(node)
	}
	if h.copy != nil {
		h.copy.LinkUp(node)
	}
}

// LinkDown says that the link to the node is closed.
func (h *Host) LinkDown(node rep.Node) {
	h.links = slices.DeleteFunc(h.links, func(n rep.Node) bool { return n == node })
	h.out.Now = h.env.Now()
	for _, a := range h.attachments {
		a.LinkDown(node)
	}
	if h.copy != nil {
		h.copy.LinkDown(node)
	}
	h.perform()
}

// Renewed says that the node answered a heartbeat sent at the given time, and
// that every message it sent before that answer has been received.
func (h *Host) Renewed(node rep.Node, sent rep.Time) {
	if h.copy != nil {
		h.copy.Renewed(node, sent)
	}
}

// Receive takes a message from a node, and has done with it when it returns.
func (h *Host) Receive(from rep.Node, m rep.Message) {
	h.out.Now = h.env.Now()
	h.tally.received(m)
	h.deliver(from, m)
	h.perform()
}

func (h *Host) deliver(from rep.Node, m rep.Message) {
	for _, a := range h.attachments {
		a.Receive(from, m)
	}
	if h.copy != nil {
		h.copy.Receive(from, m)
	} else if _, ok := m.(*rep.Poll); ok && (h.report.Fault != "" || h.stopping || h.absent || h.freed) {
		h.env.Send(from, &rep.Gone{})
	}
}

// Recover goes on after a panic in any other method. The effects under way are
// dropped. The copy takes the blame if there is one, and clients move on to
// another; otherwise they fail.
func (h *Host) Recover(cause error) {
	h.out.Sends, h.out.Releases, h.out.Jobs, h.local = nil, nil, nil, nil
	for _, node := range append([]rep.Node{h.Node}, h.links...) {
		for _, a := range h.attachments {
			a.Receive(node, &rep.Gone{})
		}
	}
	if h.copy != nil {
		h.fail(cause)
	} else {
		h.Log.Error("the attachment failed", "error", cause)
		h.Detach(cause)
	}
}

// Leading reports whether this node's copy acts as primary.
func (h *Host) Leading() bool { return h.copy != nil && h.copy.Leading() }

// Settle does all that follows from the events so far, and returns when it must
// be called again. Requests that arrived together share a batch and a sync here.
func (h *Host) Settle() rep.Time {
	for {
		h.perform()
		h.out.Now, h.out.Wake = h.env.Now(), rep.Never
		h.keep()
		h.tendPins()
		busy := h.tickAttachments()
		if h.copy != nil {
			// Read again: a promise is timed from after the messages before it.
			h.out.Now = h.env.Now()
			h.tend()
			h.copy.Tick()
			busy = h.perform() || busy
		}
		h.endErrands()
		if !busy && h.out.Wake > h.out.Now {
			return h.out.Wake
		}
	}
}
