package replication

// The copy under a secondary VM follows the primary from outside the set. Nothing
// waits for it, and it never stands: only package lockstep makes it a member.

// Hold keeps a secondary's copy from any other stream and from any promotion,
// until Unhold. It reports false unless the copy is level on its present stream.
func (r *Replica) Hold() bool {
	if r.held || !r.secondary() || r.backup == nil || r.backup.committedAt == 0 {
		return false
	}
	r.held = true
	return true
}

// Unhold ends the stream, whose changes the copy has not stored.
func (r *Replica) Unhold() {
	if r.backup != nil {
		r.unfollow()
	}
	r.held = false
}

// Following reports whether the copy has a stream from a primary.
func (r *Replica) Following() bool { return r.backup != nil }

// secondary also keeps a copy that has just been opened from a catch-up. It may hold
// the secondary VM's last state, and be about to become the only member.
func (r *Replica) secondary() bool { return r.config.Membership.Secondary == r.node }

func (p *primary) paired() bool { return p.config.Membership.Secondary != "" }

// barred reports whether a client's changes would be lost if the secondary VM took over.
func (p *primary) barred(c *client) bool { return p.paired() && c.grant != p.config.Membership.Writer }
