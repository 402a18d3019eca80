package engine

import (
	"errors"
	"fmt"

	"github.com/godwit-storage/godwit/node-agent/internal/disk"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
)

// labelling is what a runner knows of its copy's label.
type labelling struct {
	export  string
	written replica.Label
	busy    bool
}

// relabel brings the label up to date in the background. After a failure it is
// tried again when the volume's configuration or the copy's state next changes.
func (r *runner) relabel() {
	l, store := &r.labelling, r.host.Store()
	if l.busy || l.export == "" || store == nil {
		return
	}
	label := replica.Label{
		Volume: l.export, VolumeID: r.id.String(), ReplicaID: fmt.Sprintf("%016x", store.State().ID),
		Node: r.engine.options.Node, SizeBytes: r.size.Load(),
	}
	if label == l.written {
		return
	}
	l.busy = true
	r.Go(host.Opening, func() func() {
		err := r.engine.data.home.WriteLabel(label.VolumeID, label)
		return func() {
			switch l.busy = false; {
			case err == nil:
				l.written = label
				r.relabel()
			case !errors.Is(err, disk.ErrNotExist): // or else the copy was freed meanwhile
				r.host.Log.Warn("cannot label the copy, so godwit inspect may not know its name", "error", err)
			}
		}
	})
}
