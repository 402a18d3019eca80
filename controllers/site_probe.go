package controllers

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/site"
)

const (
	pingInterval = 10 * time.Second
	pingTimeout  = 20 * time.Second
	probeRetry   = time.Second
	// probeLife bounds one connection, since only a new one tries the certificates.
	probeLife = 10 * time.Minute
)

// pingStream gives back what it is sent.
const pingStream call.Stream[struct{}] = "/v1/site/ping"

func acceptPing(context.Context, *v1alpha1.RemoteSite, struct{}) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, far) // it ends with the stream
	}()
	return near, nil
}

// siteProbe keeps a stream open to a site, with the agents' certificate. That costs
// the link less than a handshake each time, and shows at once that it has been cut.
type siteProbe struct {
	config site.Config
	stop   func()
	// changed is called when the site starts or stops answering, or the reason changes.
	changed func()

	mu   sync.Mutex
	last probeResult
}

type probeResult struct {
	tried bool
	// err has a reason, or is nil while the site answers.
	err       error
	heard     time.Time
	roundTrip time.Duration
}

func (p *siteProbe) result() probeResult {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.last
}

func (p *siteProbe) record(roundTrip time.Duration, err error) {
	if err != nil && call.Reason(err) == "" {
		err = call.Refuse(site.ReasonUnreachable, "site %s does not answer: %v", p.config.Name, err)
	}
	p.mu.Lock()
	news := !p.last.tried || call.Reason(err) != call.Reason(p.last.err)
	p.last.tried, p.last.err = true, err
	if err == nil {
		p.last.heard, p.last.roundTrip = time.Now(), roundTrip
	}
	p.mu.Unlock()
	if news {
		p.changed()
	}
}

func (p *siteProbe) run(ctx context.Context) {
	for ctx.Err() == nil {
		began := time.Now()
		// Why a stream that worked has ended is for the next attempt to find out,
		// unless that would only wait for the same silence again.
		if answered, err := p.ping(ctx); ctx.Err() == nil && (!answered || site.Silent(err)) {
			p.record(0, err)
		}
		ctxtime.Sleep(ctx, probeRetry-time.Since(began))
	}
}

func (p *siteProbe) ping(ctx context.Context) (answered bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, probeLife)
	defer cancel()
	conn, err := site.Dial(ctx, p.config)
	if err != nil {
		return false, err
	}
	_ = conn.SetDeadline(time.Now().Add(pingTimeout)) // a failure shows in the call
	if conn, err = pingStream.OpenOn(ctx, conn, struct{}{}); err != nil {
		return false, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for token := make([]byte, 1); ; answered = true {
		sent := time.Now()
		_ = conn.SetDeadline(sent.Add(pingTimeout))
		if _, err := conn.Write(token); err != nil {
			return answered, err
		}
		if _, err := io.ReadFull(conn, token); err != nil {
			return answered, err
		}
		p.record(time.Since(sent), nil)
		// Nothing comes unasked, so this waits for the next ping or for the stream's end.
		_ = conn.SetDeadline(time.Now().Add(pingInterval))
		if _, err := conn.Read(token); !errors.Is(err, os.ErrDeadlineExceeded) {
			return true, err
		}
	}
}
