package farcopy

import (
	"errors"

	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

// Edit runs work as an errand. Work may refuse with a reason, which the primary would
// otherwise take for a failure of its copy.
func Edit(reign *engine.Reign, errand rep.Errand, work host.Work) error {
	var refusal error
	_, err := reign.Run(reign.Context, errand, func(store *replica.Store) (rep.Change, error) {
		change, err := work(store)
		if call.Reason(err) != "" {
			refusal = err
			return rep.Change{}, replica.ErrRefused
		}
		return change, err
	})
	if errors.Is(err, replica.ErrRefused) && refusal != nil {
		return refusal
	}
	return err
}
