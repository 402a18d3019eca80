package migration

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/site"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
	"github.com/godwit-storage/godwit/node-agent/internal/host"
)

// mismatchPause keeps a digest that differs from reading both copies without rest.
const mismatchPause = time.Minute

// emigrant is the source's end of one migration, for one reign.
type emigrant struct {
	*end
	id   string
	wire atomic.Int64
	left keptCount

	state monitor
	// far is the last receipt, if there has been one.
	far     receipt
	counted bool
	// pace is nil while no session sends rounds.
	pace *pace
	// problems has why each stream last failed, until it works again.
	problems map[string]error
	// limits has that of each stream's last session.
	limits map[string]*rate.Limiter
	// preparedAt is when the switch was last said to be near, and committed that it has been.
	preparedAt time.Time
	committed  bool
	fencedAt   time.Time
	pause      time.Duration
	// estimated means that a dry run has ended.
	estimated bool
}

// settings returns the present ones, which may be another migration's if this one is about to end.
func (m *emigrant) settings() agentapi.MigrationSettings {
	assignment, _ := m.reign.Assignment()
	return assignment.Migration
}

// switched reports whether the switch is known to be committed. The controller's order only beats the status to it.
func (m *emigrant) switched() (committed bool) {
	m.state.look(func() { committed = m.committed })
	settings := m.settings()
	return committed || settings.ID == m.id && settings.Switched
}

// run keeps the migration's streams open until the volume no longer has it.
func (m *emigrant) run(settings agentapi.MigrationSettings) {
	ctx, cancel := m.untilMigration(m.reign.Context, func(now agentapi.MigrationSettings) bool { return now.ID != m.id })
	defer cancel()
	var streams sync.WaitGroup
	if settings.DryRun {
		streams.Go(func() { m.keep(ctx, agentapi.StreamCount, m.count) })
	} else {
		streams.Go(func() { m.keep(ctx, agentapi.StreamCopy, m.copy) })
		streams.Go(func() { m.keep(ctx, agentapi.StreamSettle, m.settle) })
	}
	streams.Wait()
	<-ctx.Done()
}

// keep runs sessions of a stream, until one ends well.
func (m *emigrant) keep(ctx context.Context, stream string, session func(*channel, *farcopy.Hello) error) {
	for pause := farcopy.FirstRedial; ctx.Err() == nil; {
		if stream == agentapi.StreamSettle && m.settings().Released {
			return
		}
		began := time.Now()
		err := m.session(ctx, stream, session)
		if err == nil {
			return
		}
		if !errors.Is(err, context.Canceled) && ctx.Err() == nil {
			m.report(stream, err)
		}
		pause = farcopy.Redial(pause, began)
		if call.Reason(err) == digestMismatch {
			pause = mismatchPause
		}
		ctxtime.Sleep(ctx, pause)
	}
}

// report notes why a stream has stopped, or with nil that it works.
func (m *emigrant) report(stream string, err error) {
	m.state.update(func() {
		if last := m.problems[stream]; err != nil && (last == nil || call.Reason(last) != call.Reason(err)) {
			m.log.Warn("the migration has stopped, and will keep trying", "stream", stream, "error", err)
		}
		m.problems[stream] = err
	})
}

// share changes the limit of each stream that has one.
func (m *emigrant) share(bytesPerSecond int64) {
	wanted := farcopy.NewLimiter(bytesPerSecond)
	m.state.look(func() {
		for _, limit := range m.limits {
			if bytesPerSecond > 0 && limit.Limit() != rate.Inf {
				limit.SetLimit(wanted.Limit())
				limit.SetBurst(wanted.Burst())
			}
		}
	})
}

func (m *emigrant) session(ctx context.Context, stream string, run func(*channel, *farcopy.Hello) error) error {
	settings := m.settings()
	if settings.ID != m.id {
		return context.Canceled
	}
	// A new limit takes a new session, unless that would hold up the guest.
	ctx, cancel := m.untilMigration(ctx, func(now agentapi.MigrationSettings) bool {
		return now.BytesPerSecond != settings.BytesPerSecond && (stream != agentapi.StreamCopy || !m.switched())
	})
	defer cancel()
	conn, err := m.offer(ctx, settings, stream)
	if err != nil {
		return err
	}
	c := newChannel(ctx, conn, settings.BytesPerSecond)
	m.state.look(func() { m.limits[stream] = c.Limiter })
	h := new(farcopy.Hello)
	err = m.reign.Inspect(func(host *host.Host) { h.History, h.Head = host.Store().State().History, host.Store().State().Head.Seq })
	if err == nil {
		err = (&farcopy.Lease{Reign: m.reign}).Await(ctx)
	}
	if err == nil {
		err = c.Send(h)
	}
	if err == nil {
		go c.pulses()
		err = run(c, h)
	}
	if err != nil && ctx.Err() != nil {
		return context.Canceled
	}
	return err
}

func (m *emigrant) offer(ctx context.Context, settings agentapi.MigrationSettings, stream string) (net.Conn, error) {
	conn, err := site.DialFor(ctx, settings.Namespace, func() (config site.Config, err error) {
		if err = m.Site(settings.Site, &config); err == nil && config.NBD != nil {
			err = errors.New("the site is a plain NBD target")
		}
		config.Meter = &m.wire
		return config, err
	})
	if err != nil {
		return nil, err
	}
	return farcopy.Offer(ctx, conn, settings.Site, agentapi.Emigrate.OpenOn, agentapi.MigrationOffer{
		Namespace: settings.Namespace, Name: settings.FarName, Migration: m.id, Stream: stream,
	})
}
