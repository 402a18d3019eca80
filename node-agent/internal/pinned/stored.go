package pinned

import (
	"context"
	"sync"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/repository"
)

// stored is an image in a repository. It follows changes of that one's nodes and credentials.
type stored struct {
	opener *Opener
	source agentapi.Source

	mu      sync.Mutex
	in      *repository.Repository
	current diskimage.Image
}

func (s *stored) image() (diskimage.Image, error) {
	r, err := s.opener.Repository(s.source.Repository)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if r != s.in {
		s.in, s.current = r, r.Image(s.source.Namespace, s.source.Root, s.source.Size)
	}
	return s.current, nil
}

func (s *stored) Size() int64 { return s.source.Size }

func (s *stored) Read(ctx context.Context, offset int64, p []byte) error {
	image, err := s.image()
	if err != nil {
		return err
	}
	return image.Read(ctx, offset, p)
}

func (s *stored) NextData(ctx context.Context, offset int64) (int64, error) {
	image, err := s.image()
	if err != nil {
		return 0, err
	}
	return image.NextData(ctx, offset)
}
