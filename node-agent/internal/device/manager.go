package device

import (
	"context"
	"errors"
	"log/slog"
)

// Manager owns a node's devices.
type Manager struct{ options Options }

// NewManager returns a manager. Call Run next.
func NewManager(o Options) (*Manager, error) { return &Manager{options: o}, nil }

// Run takes over the devices of an earlier run and serves until ctx ends.
func (m *Manager) Run(ctx context.Context) error {
	<-ctx.Done()
	return nil
}

// Attach returns the path of the key's device, which it makes if there is none.
func (m *Manager) Attach(context.Context, Key) (path string, err error) {
	return "", errors.ErrUnsupported
}

// Resize makes the kernel see the volume's present size, and returns it.
func (m *Manager) Resize(context.Context, Key) (int64, error) { return 0, errors.ErrUnsupported }

// Detach flushes and removes the key's device, if there is one.
func (m *Manager) Detach(context.Context, Key) error { return nil }

// List returns the devices.
func (m *Manager) List() []Attached { return nil }

// RunKeeper holds the devices' descriptors while the agent restarts.
func RunKeeper(ctx context.Context, _ string, _ *slog.Logger) error {
	<-ctx.Done()
	return nil
}

// PrepareProcess keeps memory reclaim in this process from waiting on its own devices.
func PrepareProcess(*slog.Logger) {}
