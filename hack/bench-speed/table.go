package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

type cell struct{ contender, job string }

// results has a sample for each round.
type results map[cell][]*sample

// measureTable gives each store a turn in every round, so that a slow minute of
// the machine does not fall on one alone.
func measureTable(ctx context.Context, l *lab) ([]bench.Figure, error) {
	teams, err := l.enter(ctx)
	if err != nil {
		return nil, err
	}
	r := results{}
	for round := 0; round < l.Runs && err == nil; round++ {
		for _, t := range teams {
			began := time.Now()
			if err = l.takeTurn(ctx, t, r); err != nil {
				break
			}
			fmt.Printf("round %d of %d: %s took %v\n", round+1, l.Runs, t.entrants[0].name, time.Since(began).Round(time.Second))
		}
	}
	if ctx.Err() == nil {
		err = errors.Join(err, r.print(os.Stdout))
	}
	if err == nil && *chartPath != "" {
		err = os.WriteFile(*chartPath, r.chart(), 0o644)
	}
	return r.ratios(), err
}

// takeTurn writes without a pause, since an idle volume sheds its garbage, and then reads.
func (l *lab) takeTurn(ctx context.Context, t *team, r results) error {
	v, isVolume := t.store.(*volume)
	i, isImage := t.store.(*image)
	cached := isImage && i.cached
	timed := func(j job) func() error {
		return func() error { return l.timeEntrants(ctx, t, j, r) }
	}
	pass := func(j job) func() error {
		return func() error {
			_, err := l.pass(ctx, t.direct(), j)
			return err
		}
	}
	quiet := func() error { return l.quiet(ctx) }
	for _, step := range []struct {
		due bool
		do  func() error
	}{
		{true, quiet},
		{!t.filled || t.runs(seqWrite), pass(seqWrite)},
		{true, timed(seqWrite)},
		{isVolume && t.runs(randWrite, flushWrite, randRead, seqRead, coldRead), func() error { return v.churn(ctx) }},
		{cached && t.runs(randWrite, flushWrite), func() error { return l.splitCache(ctx, i) }},
		{true, timed(randWrite)},
		{true, timed(flushWrite)},
		{t.runs(randRead, seqRead, coldRead), quiet},
		// Reading ahead brings the large folios back, which suit reads.
		{cached, func() error { return i.dropCache(ctx) }},
		{t.runs(randRead, seqRead), pass(seqRead)},
		{true, timed(randRead)},
		{true, timed(seqRead)},
		{true, timed(coldRead)},
		{isVolume, func() error { return v.requireUndisturbed(ctx) }},
	} {
		if !step.due {
			continue
		}
		if err := step.do(); err != nil {
			return fmt.Errorf("%s: %w", t.entrants[0].name, err)
		}
	}
	t.filled = true
	return nil
}

func (l *lab) timeEntrants(ctx context.Context, t *team, j job, r results) error {
	for _, e := range t.entrants {
		if !e.runs(j) {
			continue
		}
		s := newSample()
		var err error
		switch v, isVolume := t.store.(*volume); {
		case j.name == coldRead.name:
			err = l.cold(ctx, s, e.endpoint, t.store)
		case isVolume && j.name != randRead.name && j.name != seqRead.name:
			err = v.timedWrites(ctx, s, e.endpoint, j)
		default:
			err = l.timed(ctx, s, e.endpoint, j)
		}
		if err != nil {
			return fmt.Errorf("%s on %s: %w", j.name, e.name, err)
		}
		r[cell{e.name, j.name}] = append(r[cell{e.name, j.name}], s)
	}
	return nil
}
