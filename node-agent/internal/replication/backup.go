package replication

import "github.com/godwit-storage/godwit/node-agent/internal/blocklog"

// backup is a copy that follows a primary, whether in the set or not. Every
// stream starts with a catch-up, which is empty if the copy missed nothing.
type backup struct {
	*Replica
	leader Node
	stream Stream
	// member is false if the primary said that this copy is outside the set.
	member bool

	// promisedAt and committedAt are values of Replica.stored: the follower
	// answers for each step only once it is synced.
	promisedAt, committedAt uint64
	welcomed, fetching      bool
	fetchAt                 Time
	unsyncedBytes           int64

	// invitedUntil and claimEnds are zero until a hand-over to this copy gets that far.
	invitedUntil, claimEnds Time

	applied Seq
	acked   Ack
}

func (r *Replica) hello(from Node, m *Hello) {
	if m.Epoch < max(r.state.Promised, r.config.Membership.Epoch) || r.held || r.secondary() {
		return
	}
	if r.primary != nil {
		if m.Epoch == r.primary.epoch {
			return
		}
		r.stepDown("")
	}
	if b := r.backup; b != nil {
		if b.leader == from && b.stream == m.Stream {
			return
		}
		r.unfollow()
	}
	member := m.Member == r.state.ID
	if !member && r.overdraft > r.limits.Overdraft {
		return
	}
	r.backup = &backup{Replica: r, leader: from, stream: m.Stream, member: member}
	r.out.start(&Follow{Epoch: m.Epoch, History: m.History})
}

// unfollow stops renewing the primary's lease. Heartbeats renew it until the Bye
// is queued, so the clock for the promise is read afterwards, by Tick.
func (r *Replica) unfollow() {
	r.out.send(r.backup.leader, &Bye{r.backup.stream})
	// A held copy's primary knows that it is outside the set, and counts on no lease from it.
	r.promiseOpen = r.promiseOpen || r.backup.welcomed && !r.held
	r.leaveStream()
}

func (r *Replica) leaveStream() {
	r.backup = nil
	r.election.restart(r.out.Now + electAfter)
	r.election.patience = 0
}

func (b *backup) receive(message Message) {
	switch m := message.(type) {
	case *Bye:
		b.unfollow()
	case *Resign:
		// The lease is surrendered, so it leaves no promise behind.
		b.leaveStream()
		if m.Heir {
			b.election.restart(b.out.Now)
			b.election.heir = true
		}
	case *Invite:
		b.invitedUntil = b.out.Now + invitation
	case *Append:
		if b.admit(m.Change.Records) {
			b.out.start(&Apply{Change: m.Change})
		}
	case *Blocks:
		if b.admit(m.Part.Records) {
			// The primary reads the next part while this one is stored.
			if b.fetching = m.Part.Next == blocklog.Blocks; !b.fetching && b.pressure == (blocklog.Pressure{}) {
				b.fetching = true
				b.out.start(&Plan{From: m.Part.Next})
			}
			b.out.start(&Fill{Part: m.Part})
		}
	case *Level:
		b.out.start(&Commit{Summary: m.Summary})
	case *Barrier:
		b.sync()
	case *WantBlock:
		b.out.start(&Lend{Block: m.Block, Stamp: m.Stamp, stream: b.stream})
	}
}

// admit keeps a joiner from overfilling its pool. A member stores whatever it is
// sent, because its primary heeds its pressure.
func (b *backup) admit(records []blocklog.Record) bool {
	if b.committedAt != 0 {
		return true
	}
	bytes := dataBytes(records)
	b.unsyncedBytes += bytes
	if b.member || !b.pressure.Full || bytes == 0 {
		return true
	}
	if !b.state.Incomplete {
		b.out.start(&BurnBridge{})
	}
	if b.overdraft += bytes; b.overdraft > b.limits.Overdraft {
		b.unfollow()
		return false
	}
	return true
}

func dataBytes(records []blocklog.Record) (n int64) {
	for i := range records {
		n += int64(len(records[i].Data))
	}
	return n
}

func (b *backup) finished(job Job) {
	var err error
	switch j := job.(type) {
	case *Follow:
		err = j.Err
		b.stored++
		b.promisedAt = b.sync()
	case *Apply:
		err = j.Err
		b.stored++
		b.applied = j.Change.Seq
	case *Plan:
		if err = j.Err; err == nil {
			b.out.send(b.leader, &Fetch{b.stream, j.Range})
		}
	case *Fill:
		err = j.Err
		b.stored++
		b.applied = j.Part.Head
		b.fetchAt = b.out.Now + pause(b.pressure, dataBytes(j.Part.Records))
	case *Commit:
		err = j.Err
		b.stored++
		b.committedAt = b.sync()
	case *Lend:
		if j.stream == b.stream {
			b.out.send(b.leader, &HaveBlock{b.stream, j.Block, j.Data})
		}
	}
	if err != nil {
		b.unfollow()
	}
}

func (b *backup) tick() {
	if !b.inherit() {
		return
	}
	if !b.welcomed {
		if b.synced < b.promisedAt {
			return
		}
		b.welcomed = true
		b.out.send(b.leader, &Welcome{b.stream, b.state.ID})
	}
	if b.unsyncedBytes > b.limits.Resume {
		b.unsyncedBytes = 0
		b.sync()
	}
	if !b.fetching && (b.member || !b.pressure.Wait && b.out.Due(b.fetchAt)) {
		b.fetching = true
		b.out.start(&Plan{})
	}
	ack := Ack{Stream: b.stream, Applied: b.applied, Pressure: b.pressure}
	if b.committedAt != 0 && b.synced >= b.committedAt {
		ack.Synced = b.syncedHead
	}
	if ack != b.acked {
		b.acked = ack
		sent := ack
		b.out.send(b.leader, &sent)
	}
}

// pause is how long to wait after storing that much data.
func pause(p blocklog.Pressure, bytes int64) Time { return p.Delay * Time(bytes) >> 20 }
