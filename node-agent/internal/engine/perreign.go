package engine

import (
	"context"
	"sync"
)

// PerReign keeps a value for each reign, until that ends. The zero value is ready,
// and it is safe for concurrent use.
type PerReign[T any] struct {
	mu     sync.Mutex
	values map[*Reign]*T
}

// Get returns a reign's value. If it has none, create makes it under the lock, or returns nil to make none.
func (p *PerReign[T]) Get(reign *Reign, create func() *T) *T {
	p.mu.Lock()
	defer p.mu.Unlock()
	if value := p.values[reign]; value != nil {
		return value
	}
	value := create()
	if value == nil {
		return nil
	}
	if p.values == nil {
		p.values = map[*Reign]*T{}
	}
	p.values[reign] = value
	context.AfterFunc(reign.Context, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.values, reign)
	})
	return value
}

// Peek returns a reign's value, or nil.
func (p *PerReign[T]) Peek(reign *Reign) *T {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.values[reign]
}
