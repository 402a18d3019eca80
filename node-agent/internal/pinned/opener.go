package pinned

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/repository"
)

// Opener finds images. It is safe for concurrent use.
type Opener struct {
	Peers *call.Client
	// Config decodes how to reach a repository at present.
	Config func(name string, config any) error

	mu           sync.Mutex
	repositories map[string]opened
}

type opened struct {
	config     json.RawMessage
	repository *repository.Repository
}

// Repository returns a repository by name. It stays the same while its configuration does.
func (o *Opener) Repository(name string) (*repository.Repository, error) {
	var text json.RawMessage
	if err := o.Config(name, &text); err != nil {
		return nil, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if last := o.repositories[name]; bytes.Equal(last.config, text) {
		return last.repository, nil
	}
	var config repository.Config
	if err := json.Unmarshal(text, &config); err != nil {
		return nil, fmt.Errorf("configuration of repository %s: %w", name, err)
	}
	r, err := repository.Open(config, o.Peers)
	if err != nil {
		return nil, err
	}
	if o.repositories == nil {
		o.repositories = map[string]opened{}
	}
	o.repositories[name] = opened{text, r}
	return r, nil
}

// ParseSource reads a source as a volume's log stores it.
func ParseSource(where []byte) (source agentapi.Source, err error) {
	if err := json.Unmarshal(where, &source); err != nil {
		return source, fmt.Errorf("the volume's source %q: %w: %w", where, errLost, err)
	}
	return source, nil
}

// Source returns the image that a volume's unfetched blocks are in. It does no I/O.
func (o *Opener) Source(where []byte) (diskimage.Image, error) {
	source, err := ParseSource(where)
	if err != nil {
		return nil, err
	}
	if source.Repository == "" {
		return &remote{source: source, peers: o.Peers}, nil
	}
	return o.Stored(source), nil
}

// Stored returns an image in a repository. It does no I/O.
func (o *Opener) Stored(source agentapi.Source) diskimage.Image {
	return &stored{opener: o, source: source}
}

// Permanent reports whether trying again cannot mend an image's error.
func Permanent(err error) bool {
	return errors.Is(err, errLost) || errors.Is(err, repository.ErrDamaged) || errors.Is(err, repository.ErrNotFound)
}
