package farcopy_test

import (
	"net/http"
	"testing"

	"github.com/godwit-storage/godwit/node-agent/internal/catchup"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy/farcopytest"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

func TestAStalledRoundGivesUpItsPinInAFullPool(t *testing.T) {
	source := farcopytest.New(t)
	source.Start(rep.Config{}, nil, http.NotFoundHandler(), "a")
	source.Write(0, farcopytest.Noise(1, 8192))
	reign := source.Reign()
	r, err := farcopy.Cut(reign, &pinned.Opener{}, farcopy.SyncPatience, farcopy.Resume(catchup.Level(rep.History{{}}, 0), rep.History{{}}), nil)
	farcopytest.Must(t, err)
	defer r.Close()
	source.Write(0, farcopytest.Noise(2, 8192))
	source.Node("a").Pool().Charge(farcopytest.PoolBytes)
	farcopytest.Await(t, "the pin to go", func() bool { return len(reign.Log.Pins()) == 0 })
	if _, err := r.Next(t.Context()); err != farcopy.ErrPoolFull { //nolint:errorlint // It must not be wrapped in another reason.
		t.Fatalf("got %v", err)
	}
}
