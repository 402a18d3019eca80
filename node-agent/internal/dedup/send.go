package dedup

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/semaphore"

	"github.com/godwit-storage/godwit/internal/diskimage"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/fingerprint"
)

const (
	// offerSteps ends an offer among written zeros, so that the receiver shows progress.
	offerSteps = 64
	// aheadBytes is how far the compressor must be ahead of the link to take its time.
	aheadBytes = 8 << 20
)

type sender struct {
	ctx   context.Context
	link  link
	image diskimage.Image
	hello hello
	// met is closed once the receiver has said hello, and dry is set.
	met chan struct{}
	dry bool

	slots  chan struct{}
	credit *semaphore.Weighted

	wants, reasks chan request
	outbox        chan []byte
	acks          chan *offered
	// queued is the length of what is in outbox.
	queued atomic.Int64

	mu sync.Mutex
	// open holds the offers without an ack, by number.
	open map[int64]*offered
}

type offered struct {
	stretch
	// credit is what its data took of the window.
	credit atomic.Int64
}

type request struct {
	*offered
	picked bitmap
}

// Send offers an image from a block on, and returns once the receiver has stored
// it all. It calls stored, unless that is nil, as the receiver gets on. Nothing
// below that block is read again.
func Send(ctx context.Context, stream io.ReadWriter, image diskimage.Image, from blocklog.Block, stored func(next blocklog.Block)) error {
	return send(ctx, stream, image, from, stored, windowBytes)
}

func send(ctx context.Context, stream io.ReadWriter, image diskimage.Image, from blocklog.Block, stored func(blocklog.Block), window int64) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s := &sender{
		ctx: ctx, link: link{stream: stream}, image: image, hello: helloFor(image.Size(), from), met: make(chan struct{}),
		slots: make(chan struct{}, windowOffers), credit: semaphore.NewWeighted(window),
		wants: make(chan request, windowOffers), reasks: make(chan request, windowOffers),
		outbox: make(chan []byte, windowOffers), acks: make(chan *offered, windowOffers), open: map[int64]*offered{},
	}
	if err := enter(ctx, ctx, sending, s.hello); err != nil {
		return err
	}
	for _, stage := range []func() error{s.scan, s.listen, s.compress, s.transmit, s.refill} {
		spawn(fail, stage)
	}
	for {
		o, err := take(ctx, s.acks)
		if err != nil {
			return err
		}
		if stored != nil {
			stored(wholeBelow(o.end, s.hello.size))
		}
		if o.end == s.hello.size {
			return nil
		}
		s.credit.Release(o.credit.Swap(0))
		<-s.slots
	}
}

func helloFor(size int64, from blocklog.Block) hello {
	return hello{version: version, size: size, from: min(int64(from)*blockSize, size)}
}

// wholeBelow returns the first block that is not whole once the bytes before end are.
func wholeBelow(end, size int64) blocklog.Block {
	if end == size {
		end += blockSize - 1
	}
	return blocklog.Block(end / blockSize)
}

func (s *sender) scan() error {
	if err := s.link.send(&s.hello); err != nil {
		return err
	}
	grid, reader := fingerprint.GridOf(s.ctx, s.image), fingerprint.Reader{Image: s.image}
	for number, at, size := int64(0), s.hello.from, s.hello.size; ; number++ {
		err := put(s.ctx, s.slots, struct{}{})
		if err == nil && number == lookupOffers {
			// The receiver may be waiting for its turn.
			_, err = take(s.ctx, s.met)
		}
		o := &offered{stretch: stretch{end: at}}
		for step := 0; err == nil && o.end < size && step < offerSteps && len(o.units)+fingerprint.StepUnits <= offerUnits; step++ {
			o.units, o.end, err = reader.Step(s.ctx, o.units, grid, o.end, size)
		}
		if err != nil {
			return err
		}
		s.mu.Lock()
		s.open[number] = o
		s.mu.Unlock()
		if err := s.link.send(o.offer(at)); err != nil || o.end == size {
			return err
		}
		at = o.end
	}
}

func (s *sender) listen() error {
	theirs, err := s.link.meet(&s.hello)
	if err != nil {
		return err
	}
	s.dry = theirs.dry
	close(s.met)
	var wanted, acked int64
	for {
		m, err := s.link.receive()
		if err != nil {
			return err
		}
		switch m := m.(type) {
		case *want:
			err = s.request(s.wants, wanted, m.units)
			wanted++
		case *again:
			if s.dry {
				return unexpected(m)
			}
			err = s.request(s.reasks, m.offer, m.units)
		case *ack:
			if acked == wanted {
				return unexpected(m)
			}
			s.mu.Lock()
			o := s.open[acked]
			delete(s.open, acked)
			s.mu.Unlock()
			if acked, err = acked+1, queue(s.acks, o); o.end == s.hello.size {
				return err
			}
		default:
			return unexpected(m)
		}
		if err != nil {
			return err
		}
	}
}

func (s *sender) request(to chan<- request, number int64, picked bitmap) error {
	s.mu.Lock()
	o := s.open[number]
	s.mu.Unlock()
	if o == nil {
		return malformed("a request for no open offer")
	} else if len(picked) == 0 {
		return nil
	}
	return queue(to, request{o, picked})
}

// gather appends the units that were asked for, and reads neighbours together.
func (s *sender) gather(dst []byte, reader *fingerprint.Reader, r request) ([]byte, error) {
	for units := r.pick(r.picked); len(units) > 0; {
		n := 1
		for n < len(units) && units[n].Offset == units[n-1].Offset+unitSize {
			n++
		}
		content, err := reader.Range(s.ctx, units[0].Offset, units[n-1].End())
		if err != nil {
			return nil, err
		}
		for _, u := range units[:n] {
			dst = append(dst, content[u.Offset-units[0].Offset:][:u.Length]...)
			dst = append(dst, make([]byte, unitSize-u.Length)...)
		}
		units = units[n:]
	}
	return dst, nil
}

func (s *sender) compress() error {
	packer, err := newPacker(s.hello.size - s.hello.from)
	if err != nil {
		return err
	}
	reader := fingerprint.Reader{Image: s.image}
	var plain []byte
	for s.ctx.Err() == nil {
		r, err := take(s.ctx, s.wants)
		if err != nil {
			return err
		}
		if plain, err = s.gather(plain[:0], &reader, r); err != nil {
			return err
		}
		packed, err := packer.pack(plain, s.queued.Load() < aheadBytes)
		if err != nil {
			return err
		}
		length := int64(len(packed))
		var m message = &withheld{length}
		if !s.dry {
			if err := s.credit.Acquire(s.ctx, length); err != nil {
				return err
			}
			r.credit.Store(length)
			m = &data{packed}
		}
		frame := frameOf(m)
		s.queued.Add(int64(len(frame)))
		if err := put(s.ctx, s.outbox, frame); err != nil {
			return err
		}
	}
	return nil
}

// transmit lets the compressor work ahead while the link is busy.
func (s *sender) transmit() error {
	for s.ctx.Err() == nil {
		frame, err := take(s.ctx, s.outbox)
		if err == nil {
			err = s.link.write(frame)
			s.queued.Add(-int64(len(frame)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// refill passes the outbox by, since the receiver stores nothing until it has the answer.
func (s *sender) refill() error {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
	if err != nil {
		return err
	}
	reader := fingerprint.Reader{Image: s.image}
	var plain []byte
	for s.ctx.Err() == nil {
		r, err := take(s.ctx, s.reasks)
		if err != nil {
			return err
		}
		if plain, err = s.gather(plain[:0], &reader, r); err != nil {
			return err
		}
		if err := s.link.send(&refill{encoder.EncodeAll(plain, nil)}); err != nil {
			return err
		}
	}
	return nil
}
