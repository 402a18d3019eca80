package test

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/sandbox"
	"github.com/godwit-storage/godwit/internal/sandbox/workload"
	"github.com/godwit-storage/godwit/test/internal/rig"
)

// member returns the zero value for a node outside the in-sync set.
func member(v *sandbox.Volume, node string) v1alpha1.Member {
	for _, m := range v.Status.InSync {
		if m.Node == node {
			return m
		}
	}
	return v1alpha1.Member{}
}

func requireNoPromotion(c *rig.Cluster, before *sandbox.Volume) {
	c.Consistently(func() error {
		if now := c.Get(before.Name).Status; now.Epoch != before.Status.Epoch {
			return fmt.Errorf("%s was promoted without the data", now.Primary)
		}
		return nil
	})
}

func TestWipedNodeIsNoMemberAndIsRebuilt(t *testing.T) {
	c := rig.Shared(t)
	before, model := c.Filled("disk", small, 2)
	primary, wiped := before.Status.Primary, sandbox.Backups(before)[0]
	// Both die at once, so the set still names the node that is wiped.
	c.Kill(primary, wiped)
	c.Must(os.RemoveAll(c.DataDir(wiped)))
	c.Start(wiped)
	requireNoPromotion(c, before)

	c.Start(primary)
	c.Verify(wiped, "disk", model)
	after := c.Await("disk", func(v *sandbox.Volume) bool {
		return sandbox.Healthy(v) && !slices.Contains(v.Status.InSync, member(before, wiped))
	})
	if !sandbox.InSync(after, wiped) {
		t.Fatalf("the copy was not rebuilt on %s: %+v", wiped, after.Status)
	}
	c.VerifyCopy(wiped, "disk", model)
}

func TestStaleCopyIsPromotedOnlyByCommand(t *testing.T) {
	c := rig.Shared(t)
	volume, staleModel := c.Filled("disk", small, 2)
	lost, stale := volume.Status.Primary, sandbox.Backups(volume)[0]
	c.Kill(stale)
	c.Fill(lost, "disk", workload.NewModel(small/2))
	volume = c.AwaitOut("disk", stale)
	c.Kill(lost)
	c.Start(stale)

	promote := func(flags ...string) (string, error) {
		cmd := exec.CommandContext(c.Ctx, rig.Programs(t).Godwit,
			append([]string{"promote", "disk", "-n", "default", "--node", stale}, flags...)...)
		cmd.Env = append(os.Environ(), "KUBECONFIG="+c.Kubeconfig())
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	// The command refuses outright until the member is known to be gone.
	c.Await("disk", offline(lost))
	if output, err := promote(); err == nil || !strings.Contains(output, "--accept-data-loss") {
		t.Fatalf("got %v and %q, want a refusal that names --accept-data-loss", err, output)
	}
	requireNoPromotion(c, volume)

	if output, err := promote("--accept-data-loss"); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	c.Verify(stale, "disk", staleModel)

	// The old primary must give up the writes that only it had.
	c.Start(lost)
	c.VerifyCopy(lost, "disk", staleModel)
}
