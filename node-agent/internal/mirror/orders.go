package mirror

import (
	"cmp"
	"fmt"
	"time"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	// wishLasts is how long a wish to lead stands unless it is repeated.
	wishLasts = 5 * time.Second
	// sourceSilence is how long a follower goes without a word before it says so.
	sourceSilence = 4 * farcopy.BeatEvery
)

func (e *end) obey(in agentapi.MirrorOrder) error {
	var edit func(*step) error
	switch in.Order {
	case "":
		return nil
	case agentapi.Promote:
		e.mu.Lock()
		defer e.mu.Unlock()
		e.wantsLead = time.Now().Add(wishLasts)
		return nil
	case agentapi.ForcePromote:
		edit = (*step).seize
	case agentapi.Yield:
		edit = e.yield
	case agentapi.Discard:
		edit = discard(rep.Seq(in.Yielded))
	case agentapi.Resync:
		edit = (*step).forgetTarget
	default:
		return fmt.Errorf("unknown order %q: upgrade this agent", in.Order)
	}
	changed := false
	_, err := e.change(rep.Errand{Durable: true}, func(s *step) error {
		err := edit(s)
		changed = !s.idle
		s.session++
		return err
	})
	if err == nil && changed {
		e.log.Info("obeyed an order about the mirror", "order", in.Order)
		e.mu.Lock()
		e.hangUp()
		e.problem, e.wantsLead = nil, time.Time{}
		e.mu.Unlock()
		e.turnOver()
	}
	return err
}

// seize makes the volume a source as it last stood whole, whatever the other side does.
func (s *step) seize() error {
	switch {
	case s.role == leading:
		s.idle = true
	case s.blank:
		return call.Refuse(agentapi.NoState, "the far copy has not finished its first sync, or is mending a bad block, so it has no state to go on from")
	case s.moving:
		return call.Refuse("Busy", "the far copy is putting its last round in place")
	default:
		s.dropPass()
		s.role, s.yielded = leading, false
	}
	return nil
}

// yield stops the volume's writes, and keeps them until they are discarded.
func (e *end) yield(s *step) error {
	if s.idle = s.yielded; s.idle {
		return nil
	}
	switch assignment, _ := e.reign.Assignment(); {
	case len(assignment.Config.Membership.Grants) > 0 && s.role == leading:
		return call.Refuse("InUse", "the volume is attached to a pod: stop its VM")
	case s.moving:
		return call.Refuse("Busy", "the far copy is putting its last round in place")
	}
	s.dropPass()
	s.role, s.keep, s.yielded = following, s.mark.Seq, true
	return nil
}

// discard gives up the writes of a side that has yielded, if the last of them is that one.
func discard(last rep.Seq) func(*step) error {
	return func(s *step) error {
		if s.idle = !s.yielded || s.keep != last; !s.idle {
			s.keep, s.yielded = 0, false
		}
		return nil
	}
}

// forgetTarget has a plain NBD target written afresh.
func (s *step) forgetTarget() error {
	if s.idle = s.target == nil; !s.idle {
		s.dropPass()
	}
	return nil
}

func (e *end) state() (agentapi.MirrorState, error) {
	st, err := e.standing()
	if err != nil {
		return agentapi.MirrorState{}, err
	}
	e.mu.Lock()
	lag, problem, heard, heardAt, fedAt := e.lag, e.problem, e.heard, e.heardAt, e.fedAt
	e.mu.Unlock()
	out := agentapi.MirrorState{Writable: st.role == leading, Following: st.role == following}
	switch {
	case st.role == following:
		out.Consistent, out.Known, out.Lag, out.LagBytes = st.consistent(), !heardAt.IsZero(), heard.Lag, heard.LagBytes
		out.Obstacle, out.Discarding = fmt.Sprintf("%.500s", heard.Obstacle), st.keep == 0 && !st.blank
		if st.yielded {
			out.Yielded = uint64(st.keep)
		}
		if out.AtLeast = heard.AtLeast; out.Known && time.Since(heardAt) > sourceSilence {
			out.Lag += time.Since(heardAt)
		}
		if call.Reason(problem) == "" && (fedAt.IsZero() || time.Since(fedAt) > sourceSilence && !st.moving) {
			problem = call.Refuse("SourceSilent", "nothing is heard from the source")
		}
	case lag != nil:
		out.Lag, out.LagBytes, out.Known = lag.measure()
		out.AtLeast = lag.understated()
		lag.mu.Lock()
		out.Consistent = lag.consistent
		lag.mu.Unlock()
	}
	if problem != nil {
		out.Reason, out.Problem = cmp.Or(call.Reason(problem), "Interrupted"), problem.Error()
	}
	return out, nil
}
