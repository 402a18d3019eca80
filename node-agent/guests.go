package nodeagent

import (
	"context"
	"strings"

	"github.com/godwit-storage/godwit/node-agent/internal/blockio"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
)

// Requests are measured where a front end hands them in. That takes in every wait
// that a guest sees, and leaves out the agent's own probes and imports.

// measuredExports is a catalog for the NBD socket.
type measuredExports struct {
	blockio.Catalog
	engine *engine.Engine
}

func (m measuredExports) Open(ctx context.Context, name string) (blockio.Device, error) {
	d, err := m.Catalog.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	if strings.Count(name, "/") > 1 { // It ends in a VM of a pair.
		name = name[:strings.LastIndexByte(name, '/')]
	}
	return m.engine.Measure(m.engine.Exported(name), d), nil
}

// measuredGrants is a source for the block devices.
type measuredGrants struct{ engine *engine.Engine }

func (m measuredGrants) OpenGrant(ctx context.Context, volume string, grant uint64) (blockio.Device, error) {
	d, err := m.engine.OpenGrant(ctx, volume, grant)
	if err != nil {
		return nil, err
	}
	return m.engine.Measure(engine.VolumeID(volume), d), nil
}
