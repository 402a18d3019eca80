package link

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Both limits are multiples of Options.Silence.
const (
	// deafSilences is how long the peer's own pings may show it getting no nearer to answering ours.
	deafSilences = 2
	// unansweredSilences is how long a ping may wait whatever the excuse. It is
	// long enough for a full queue to cross a link of 100 Mbit/s.
	unansweredSilences = 40
)

var (
	errDeaf       = errors.New("the peer sends but does not hear us")
	errUnanswered = errors.New("the peer does not answer pings")
	errFalsePong  = errors.New("the peer answered a ping that is not the next")
)

// ping asks for a pong, and reports on its sender's reading.
//
// A late pong alone says little, because the ping and the pong each wait behind
// data. The report is what tells a busy link from one that works in only one
// direction, and it holds however long it was itself queued.
type ping struct {
	nonce uint64
	// heard is how many bytes of frames the sender had read.
	heard uint64
	// age is the age of the link on the sender's clock.
	age time.Duration
}

// append encodes: nonce (64), heard (64), age in nanoseconds (64).
func (p ping) append(dst []byte) []byte {
	return be.AppendUint64(be.AppendUint64(be.AppendUint64(dst, p.nonce), p.heard), uint64(p.age))
}

func parsePing(b []byte) ping {
	return ping{nonce: be.Uint64(b), heard: be.Uint64(b[8:]), age: time.Duration(be.Uint64(b[16:]))}
}

// pulse is one end's record of heartbeats. Times are ages of the link.
type pulse struct {
	silence time.Duration
	// renewed is when the newest answered ping was made, plus one so that zero means none.
	renewed atomic.Int64

	mu         sync.Mutex // taken before the queue's
	unanswered []sentPing // oldest first
	// progress is the peer's last ping that showed it nearer to answering.
	progress ping
}

// sentPing stays here, so the peer has no say in the time that its pong stands for.
type sentPing struct {
	nonce uint64
	age   time.Duration
	end   uint64 // its offset in the stream
}

// send queues a ping. age must have been read before the call.
func (p *pulse) send(q *queue, age time.Duration, heard uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unanswered) > 0 && age-p.unanswered[0].age > unansweredSilences*p.silence {
		return errUnanswered
	}
	// A random nonce cannot be answered before the ping is read.
	next := ping{nonce: rand.Uint64(), heard: heard, age: age}
	end, err := q.push(pingFrame, next.append)
	p.unanswered = append(p.unanswered, sentPing{nonce: next.nonce, age: age, end: end})
	return err
}

func (p *pulse) gotPong(nonce uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.unanswered) == 0 || p.unanswered[0].nonce != nonce {
		return errFalsePong
	}
	p.renewed.Store(int64(p.unanswered[0].age) + 1)
	p.unanswered = p.unanswered[:copy(p.unanswered, p.unanswered[1:])]
	return nil
}

func (p *pulse) gotPing(report ping) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	// Reading on counts only until the peer has read the ping that it owes an answer.
	if len(p.unanswered) == 0 || report.heard > p.progress.heard && p.progress.heard < p.unanswered[0].end {
		p.progress = report
	}
	if report.age-p.progress.age > deafSilences*p.silence {
		return errDeaf
	}
	return nil
}
