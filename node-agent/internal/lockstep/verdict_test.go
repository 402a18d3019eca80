package lockstep

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/godwit-storage/godwit/internal/call"
	api "github.com/godwit-storage/godwit/internal/lockstepapi"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

var errNoAnswer = errors.New("no answer")

// turns is a Registry for one caller, which the test lets make one swap at a time.
type turns struct {
	Registry
	volumes map[string]Volume
	rng     *rand.Rand
	wait    func() (alive bool)
}

func (r turns) Amend(_ context.Context, _, name string, edit func(*Volume) error) (Volume, error) {
	if !r.wait() {
		return Volume{}, errNoAnswer
	}
	v := r.volumes[name]
	if err := edit(&v); err != nil {
		return v, err
	}
	if r.volumes[name] = v; r.rng.IntN(8) == 0 {
		return Volume{}, errNoAnswer
	}
	return v, nil
}

// Both VMs, and whoever else may end a pair, race through lost answers and die at any swap.
func TestOneVMSurvivesWithAllItsDisks(t *testing.T) {
	names := []string{"a", "b", "c"}
	vm := func(id string) api.VM { return api.VM{ID: id, Volumes: names} }
	outcomes := map[string]int{}
	for seed := range uint64(3000) {
		rng, ctx := rand.New(rand.NewPCG(seed, 0)), t.Context()
		volumes := map[string]Volume{}
		for _, name := range names {
			volumes[name] = Volume{
				Name: name, ActiveActive: true,
				Config: rep.Config{Membership: rep.Membership{Revision: 5, Epoch: 1, Primary: "near", InSync: []rep.Member{{ID: 1, Node: "near"}}}},
				Pair:   Pair{names, 2, Side{VM: "primary", Node: "near"}, Side{VM: "secondary", Node: "far", Replica: 2}},
			}
		}
		var running []string
		callers := map[string]func(Registry) error{
			"primary": func(r Registry) error { return survive(ctx, r, vm("primary")) },
			"secondary": func(r Registry) error {
				won, err := part(ctx, r, "", names, "secondary", true)
				if err == nil && !won {
					err = call.Refuse(api.Lost, "lost")
				}
				return err
			},
			"restarted agent": func(r Registry) error { return separate(ctx, r, "", names, "secondary") },
			"release":         func(r Registry) error { return release(ctx, r, vm([]string{"primary", "secondary"}[seed%2])) },
			"force": func(r Registry) error {
				return claim(ctx, r, api.VM{ID: "forced", Volumes: names[seed%3:]}, Side{VM: "forced"}, true)
			},
		}
		var steps []func() (struct{}, bool)
		var stops []func()
		for i, name := range []string{"primary", "secondary", "restarted agent", "release", "force"} {
			if i > 1 && rng.IntN(4) > 0 {
				continue
			}
			step, stop := iter.Pull(func(yield func(struct{}) bool) {
				alive, err := true, errNoAnswer
				for alive && errors.Is(err, errNoAnswer) {
					err = callers[name](turns{volumes: volumes, rng: rng, wait: func() bool { alive = alive && yield(struct{}{}); return alive }})
				}
				if err == nil && i < 2 {
					running = append(running, name)
				}
			})
			steps, stops = append(steps, step), append(stops, stop)
		}
		for len(steps) > 0 {
			i := rng.IntN(len(steps))
			if _, more := steps[i](); !more || rng.IntN(20) == 0 {
				stops[i]()
				steps, stops = slices.Delete(steps, i, i+1), slices.Delete(stops, i, i+1)
			}
		}
		// The secondary's agent ends what is left when it starts again.
		for separate(ctx, turns{volumes: volumes, rng: rng, wait: func() bool { return true }}, "", names, "") != nil {
		}

		first := volumes[names[0]].Config.Membership
		for _, v := range volumes {
			if m := v.Config.Membership; len(running) > 1 || m.Primary != first.Primary || v.Pair.Paired() {
				t.Fatalf("seed %d: %q run, on %+v", seed, running, volumes)
			} else if m.Primary == "far" && (slices.Contains(running, "primary") || m.Epoch != 2 || v.Pair.Grant == 2 || m.InSync[0].ID != 2) {
				t.Fatalf("seed %d: %q run, and the primary is not cut off from %+v", seed, running, v)
			}
		}
		outcomes[fmt.Sprint(running, first.Primary)]++
	}
	if len(outcomes) != 4 {
		t.Errorf("want either side to win, with its VM or without, and got %v", outcomes)
	}
}

func TestClaimsThatAreRefused(t *testing.T) {
	for reason, volumes := range map[string][]Volume{
		"":          {{ActiveActive: true}, {ActiveActive: true, Deleted: true, Pair: Pair{Primary: Side{VM: "old"}}}},
		api.InUse:   {{ActiveActive: true, Attached: true}},
		api.Invalid: {{}, {ActiveActive: true, Deleted: true}},
	} {
		for _, v := range volumes {
			if err := v.claimable("new", true); call.Reason(err) != reason {
				t.Errorf("%+v: got %v, want %q", v, err, reason)
			}
		}
	}
}

func TestSecondaryThatHasLostItsBuffersCannotJoinAgain(t *testing.T) {
	side := Side{VM: "secondary", Node: "far"}
	volumes := map[string]Volume{"a": {Pair: Pair{Primary: Side{VM: "primary"}, Secondary: Side{VM: side.VM, Node: side.Node, Replica: 2}}}}
	err := join(t.Context(), turns{volumes: volumes, wait: func() bool { return true }}, api.VM{ID: side.VM, Volumes: []string{"a"}}, side)
	if call.Reason(err) != api.Lost {
		t.Errorf("got %v", err)
	}
}
