package restore

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/engine"
	"github.com/godwit-storage/godwit/node-agent/internal/pinned"
	"github.com/godwit-storage/godwit/node-agent/internal/replica"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	chunkSize   = repository.ChunkSize
	chunkBlocks = chunkSize / blocklog.BlockSize

	// maxKept bounds the chunks that wait in memory to be stored. More are fetched again later.
	maxKept = 256
	// tryTimeout ends a read of the source that hangs, so that it is tried again.
	tryTimeout = time.Minute
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
)

// filler is the work on one volume in one reign.
type filler struct {
	reign      *engine.Reign
	generation uint64
	image      diskimage.Image
	log        *slog.Logger
	started    time.Time

	mu     sync.Mutex
	chunks map[int64]*chunk
	// demanded lists the first chunks that clients waited for, in order.
	demanded   []int64
	demandedAt time.Time
	reached    int64
	problem    string
}

func newFiller(reign *engine.Reign, generation uint64, image diskimage.Image, log *slog.Logger) *filler {
	return &filler{reign: reign, generation: generation, image: image, log: log, started: time.Now(), chunks: map[int64]*chunk{}}
}

// chunk is on its way from the source to the log. Each channel is closed once the
// fields below it are set.
type chunk struct {
	fetched  chan struct{}
	data     []byte
	fetchErr error
	stored   chan struct{}
	err      error
}

// start fetches and stores a chunk, unless that is under way.
func (f *filler) start(index int64) *chunk {
	f.mu.Lock()
	defer f.mu.Unlock()
	if c := f.chunks[index]; c != nil {
		return c
	}
	c := &chunk{fetched: make(chan struct{}), stored: make(chan struct{}), data: make([]byte, chunkSize)}
	f.chunks[index] = c
	keep := len(f.chunks) <= maxKept
	go func() {
		c.fetchErr = f.persevere(func(ctx context.Context) error { return f.image.Read(ctx, index*chunkSize, c.data) })
		close(c.fetched)
		if c.err = c.fetchErr; c.err == nil && keep {
			c.err = f.supply(blocklog.Block(index*chunkBlocks), chunkBlocks, c.data)
		}
		f.mu.Lock()
		delete(f.chunks, index)
		f.mu.Unlock()
		close(c.stored)
	}()
	return c
}

// persevere waits out a source that is unreachable: the guest sees a pause, not an error.
func (f *filler) persevere(read func(context.Context) error) error {
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		ctx, cancel := context.WithTimeout(f.reign.Context, tryTimeout)
		err := read(ctx)
		cancel()
		if err != nil {
			f.complain(err)
		}
		if err == nil || pinned.Permanent(err) {
			return err
		}
		if !ctxtime.Sleep(f.reign.Context, pause) {
			return rep.ErrNotServing
		}
	}
}

func (f *filler) complain(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.problem == "" && f.reign.Context.Err() == nil {
		f.log.Warn("cannot fill the volume from its source", "error", err)
	}
	f.problem = err.Error()
}

// supply stores those of the blocks that are still unfetched. Nil data stands for zeros.
func (f *filler) supply(first, count blocklog.Block, data []byte) error {
	for end := first + count; first < end; {
		var next blocklog.Block
		from, rest := first, data
		_, err := f.reign.Run(f.reign.Context, rep.Errand{DataBytes: int64(len(data))}, func(s *replica.Store) (change rep.Change, err error) {
			change, next, err = s.Supply(f.generation, from, end-from, rest)
			return change, err
		})
		if err != nil {
			f.complain(err)
			return err
		}
		if data != nil {
			data = data[(next-first)*blocklog.BlockSize:]
		}
		first = next
	}
	return nil
}

// demand reads from the source for a client.
func (f *filler) demand(offset int64, p []byte) error {
	first := offset / chunkSize
	var needed []*chunk
	for index := first; index*chunkSize < offset+int64(len(p)); index++ {
		needed = append(needed, f.start(index))
		f.mu.Lock()
		if len(f.demanded) < maxHints && !slices.Contains(f.demanded, index) {
			f.demanded = append(f.demanded, index)
		}
		f.demandedAt = time.Now()
		f.mu.Unlock()
	}
	skip := offset - first*chunkSize
	for _, c := range needed {
		<-c.fetched
		n := copy(p, c.data[skip:])
		if c.fetchErr != nil && f.lacks(offset, int64(n)) {
			return c.fetchErr
		}
		p, offset, skip = p[n:], offset+int64(n), 0
	}
	return nil
}

// lacks reports whether the client needs the source for any of these bytes. It asks
// for all from its first unfetched block to its last, and some may be written since.
func (f *filler) lacks(offset, length int64) bool {
	missing, err := f.nextUnfetched(blocklog.Block(offset/blocklog.BlockSize), blocklog.Block((offset+length)/blocklog.BlockSize))
	return err != nil || missing.Count > 0 || f.reign.Context.Err() != nil
}
