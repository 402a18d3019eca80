package replication

import (
	"errors"
	"slices"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
)

// tendQueries starts reads under the lease, and answers those whose data the
// whole set holds. The lease must cover a moment after the request arrived: no
// successor had completed a write by then, however late the read runs. So a
// heartbeat that was stuck behind data still lets the reads before it go.
func (p *primary) tendQueries(leaseEnds Time) {
	p.queries = slices.DeleteFunc(p.queries, func(q *Query) bool {
		switch {
		case q.client.closed:
		case q.repair != nil && !q.repair.ended, p.access() == Moving, p.access() == Fenced:
			return false
		case q.repair != nil && !q.repair.mended, p.access() == Unfinished:
			p.reply(q.client, Reply{ID: q.Request.ID, Outcome: Unreadable})
		case q.arrived >= leaseEnds:
			p.out.Due(p.out.Now + leasePoll)
			return false
		default:
			q.startedAt = p.head()
			p.out.start(q)
		}
		return true
	})
	p.answers = slices.DeleteFunc(p.answers, func(q *Query) bool {
		if q.Newest > p.held {
			return false
		}
		p.reply(q.client, Reply{ID: q.Request.ID, Data: q.Data, Extents: q.Extents})
		return true
	})
}

// obstacles returns what a repair or a fetch could do about a job's error.
func obstacles(err error) (*blocklog.CorruptError, *blocklog.UnfetchedError) {
	bad, _ := errors.AsType[*blocklog.CorruptError](err)
	missing, _ := errors.AsType[*blocklog.UnfetchedError](err)
	return bad, missing
}

func (p *primary) queried(q *Query) {
	bad, missing := obstacles(q.Err)
	switch {
	case q.client.closed:
		p.out.release(q.Data)
	case q.startedAt < p.movedAt:
		// It may have seen the volume between two states.
		p.out.release(q.Data)
		q.Data, q.Extents = nil, nil
		p.queries = append(p.queries, q)
	case q.Err == nil:
		p.answers = append(p.answers, q)
	case bad != nil && (q.repair == nil || q.repair.bad != *bad):
		q.repair = p.startRepair(*bad)
		p.queries = append(p.queries, q)
	case missing != nil:
		q.repair = p.obtain(missing, &q.Fetched)
		p.queries = append(p.queries, q)
	default:
		p.reply(q.client, Reply{ID: q.Request.ID, Outcome: Unreadable})
	}
}
