package engine

import (
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Line joins a primary to one at another site, as a link would. It carries nothing
// once its reign has ended. It is safe for concurrent use.
type Line struct {
	reign *Reign
	node  replication.Node
	send  func(replication.Message)
}

// Connect links the primary to replication.Onward or replication.Upstream, in place
// of any earlier line. send must not block, nor keep the message.
func (r *Reign) Connect(node replication.Node, send func(replication.Message)) (*Line, error) {
	l := &Line{r, node, send}
	return l, r.Inspect(func(h *host.Host) {
		r.runner.disconnect(r.runner.lines[node])
		if r.runner.lines == nil {
			r.runner.lines = map[replication.Node]*Line{}
		}
		r.runner.lines[node] = l
		h.LinkUp(node)
	})
}

// Receive gives the primary a message from the other end.
func (l *Line) Receive(m replication.Message) {
	r := l.reign.runner
	r.do(func() {
		if r.lines[l.node] == l && r.watchReign() == l.reign {
			r.host.Receive(l.node, m)
		}
	})
}

// Close ends every handle that the line carried.
func (l *Line) Close() { l.reign.runner.do(func() { l.reign.runner.disconnect(l) }) }

func (r *runner) disconnect(l *Line) {
	if l != nil && r.lines[l.node] == l {
		delete(r.lines, l.node)
		r.host.LinkDown(l.node)
	}
}
