package farcopy

import (
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/codec"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// PassMark is the newest state of the source that a pass has blocks of.
func PassMark(pass *catchup.Plan) rep.Mark {
	return rep.Mark{Epoch: pass.History[0].Epoch, Primary: pass.History[0].Primary, Seq: pass.Head}
}

// Resume returns a new pass towards a source's head. Its history is cut down to
// the present reign, which implies the others.
func Resume(from *catchup.Plan, history rep.History) *catchup.Plan {
	pass := from.Restart(history)
	pass.History = history[len(history)-1:]
	return pass
}

// WalkPass encodes or decodes a stored pass, which is nil if there is none.
func WalkPass(c *codec.Codec, pass **catchup.Plan) {
	present := *pass != nil
	if c.Bool(&present); !present {
		return
	}
	if c.Decoding() {
		*pass = new(catchup.Plan)
	}
	(*pass).WalkBases(c)
	(*pass).WalkProgress(c)
	c.Require(len((*pass).History) == 1, "a pass is towards one reign")
}

// ChangedBetween counts what it can: a log that fails ends the reign too.
func ChangedBetween(view blocklog.View, from, to blocklog.Block, since rep.Seq) (bytes int64) {
	for at := from; at < to; {
		changed, next, err := view.Changed(at, to, since, catchup.MaxExtents)
		if err != nil {
			break
		}
		for _, e := range changed {
			if e.Kind != blocklog.Zero {
				bytes += int64(e.Count) * blockSize
			}
		}
		at = next
	}
	return bytes
}
