package nodeagent

import (
	"context"

	"github.com/godwit-storage/godwit/node-agent/internal/salvage"
)

type (
	// Offline names copies to read with no agent and no cluster.
	Offline = salvage.Options
	// Copy describes one of them.
	Copy = salvage.Copy
	// Salvaged describes an image that was made of them.
	Salvaged = salvage.Result
)

// Inspect describes the copies, and with verify checks all their data. It changes nothing.
func Inspect(ctx context.Context, o Offline, verify bool) ([]Copy, error) {
	return salvage.Inspect(ctx, o, verify)
}

// Salvage gives write the data of the newest copy. It refuses a folder that an agent has, unless live is set.
func Salvage(ctx context.Context, o Offline, live bool, write func(offset int64, data []byte) error) (Salvaged, error) {
	return salvage.Salvage(ctx, o, live, write)
}
