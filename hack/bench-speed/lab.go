package main

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/godwit-storage/godwit/hack/internal/bench"
)

// lab is a benchmark's sandbox, and all that it sets up in the sandbox's folder.
type lab struct {
	*bench.Bench
	up       bool
	volumes  []*volume
	cleanups []func() error
}

func inLab(measure func(context.Context, *lab) ([]bench.Figure, error)) func(context.Context, *bench.Bench) ([]bench.Figure, error) {
	return func(ctx context.Context, b *bench.Bench) ([]bench.Figure, error) {
		if err := require("fio"); err != nil {
			return nil, err
		}
		l := &lab{Bench: b}
		figures, err := measure(ctx, l)
		for _, cleanup := range slices.Backward(l.cleanups) {
			err = errors.Join(err, cleanup())
		}
		return figures, err
	}
}

func (l *lab) atEnd(cleanup func() error) { l.cleanups = append(l.cleanups, cleanup) }

func (l *lab) path(elements ...string) string {
	return filepath.Join(l.Dir(), filepath.Join(elements...))
}

// quiet returns when no volume has anything left to tidy, and the machine is idle.
func (l *lab) quiet(ctx context.Context) error {
	for _, v := range l.volumes {
		if err := v.settle(ctx); err != nil {
			return err
		}
	}
	return awaitIdleMachine(ctx)
}
