package blocklog

import (
	"errors"
	"time"
)

const (
	// maxDelay is the pause per MiB just before writers have to wait.
	maxDelay = 20 * time.Millisecond
	// pagesPerStep bounds the pages that one step releases or merges.
	pagesPerStep = 128
)

// upkeep is the state of maintenance. It is guarded by Log.mu.
type upkeep struct {
	round *round
	// unsavedBytes is what compaction has moved since the last checkpoint.
	unsavedBytes   int64
	compactedBytes int64

	// fruitless stops compaction after a round that gained nothing.
	fruitless setback
	// starved stops all maintenance after a checkpoint found no space, until
	// the file system has more than starvedFree.
	starved     setback
	starvedFree int64
}

// setback holds until the next append, which may have changed the prospects.
type setback struct {
	happened bool
	appended uint64
}

func (s setback) holds(appended uint64) bool { return s.happened && s.appended == appended }

type chore int

const (
	noChore chore = iota
	checkpointChore
	trashChore
	mergeChore
	narrowChore
	beginChore
	sweepChore
	endChore
)

func (l *Log) starvedLocked(room room) bool {
	return l.upkeep.starved.holds(l.appended) && room.real <= l.upkeep.starvedFree
}

// backlogLocked says how overdue a checkpoint is. Writers slow down from 1 and wait from 2.
func (l *Log) backlogLocked() float64 {
	return max(float64(l.tailBytes)/float64(2*l.options.TailBytes), float64(l.blocks.dirty)/float64(l.dirtyLimitLocked()))
}

// dirtyLimitLocked returns the dirty nodes at which a checkpoint is due: what
// other logs leave of a quarter of the cache, and at least a fair share of it.
func (l *Log) dirtyLimitLocked() int64 {
	cache := l.pool.cache
	budget, others := cache.capacity/4, cache.dirty.Load()-l.blocks.dirty
	return max(budget-others, budget/max(1, l.pool.openLogs.Load()), minNodes)
}

// wantedGainLocked returns the bytes that a new round should gain, or 0 if none is due.
func (l *Log) wantedGainLocked(idle bool, room room) int64 {
	garbage, live := l.files.reclaimable, l.files.dataLive+l.files.mapLive
	switch {
	case garbage < min(l.options.SegmentBytes, 64<<10) || l.upkeep.fruitless.holds(l.appended):
		return 0
	case idle && garbage > live/8:
		return garbage - live/16
	case garbage > live+2*l.options.SegmentBytes, garbage > room.data/2:
		return max(garbage/4, l.options.SegmentBytes)
	}
	return 0
}

// worthSortingLocked reports whether enough was written at random to move it into
// address order although it holds little garbage, and there is room to spare.
func (l *Log) worthSortingLocked(room room) bool {
	return l.files.scattered > max(l.files.dataLive/4, 2*l.options.SegmentBytes) && room.data > 2*room.reserve
}

func (l *Log) nextChoreLocked(idle bool, room room) chore {
	u, m := &l.upkeep, &l.blocks
	switch {
	case l.state() != nil || l.starvedLocked(room):
		return noChore
	case max(l.tailBytes, u.unsavedBytes) >= l.options.TailBytes || m.dirty >= l.dirtyLimitLocked():
		return checkpointChore
	case len(m.trash) > 0:
		return trashChore
	case m.unmerged() >= 0:
		return mergeChore
	case m.narrowable():
		return narrowChore
	case u.round != nil && u.round.sweptLocked():
		return endChore
	case u.round != nil:
		return sweepChore
	case (l.wantedGainLocked(idle, room) > 0 || idle && l.worthSortingLocked(room)) && l.pool.space.canPromise(l.options.SegmentBytes):
		return beginChore
	case l.files.dead >= 2*l.options.SegmentBytes, idle && (l.tailBytes > 0 || m.dirty > 0 || l.files.dead > 0):
		return checkpointChore
	}
	return noChore
}

// NeedsMaintenance reports whether Maintain has something to do. Idle says that
// nothing was written lately, which makes it worth compacting to about 1.2 times
// the live data and checkpointing the tail.
//
// The answer also depends on the pool, so an owner asks from time to time even
// about a log that it does not write to: a neighbour may be waiting for room.
func (l *Log) NeedsMaintenance(idle bool) bool {
	room := l.pool.space.room()
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.nextChoreLocked(idle, room) != noChore
}

// Maintain does one bounded step of checkpointing or compaction, beside appends,
// syncs and reads. ErrNoSpace is harmless. Any other error has poisoned the log.
func (l *Log) Maintain(idle bool) error {
	l.maintainMu.Lock()
	defer l.maintainMu.Unlock()
	room := l.pool.space.room()
	l.mu.RLock()
	chore, gain, r := l.nextChoreLocked(idle, room), l.wantedGainLocked(idle, room), l.upkeep.round
	appended := l.appended
	l.mu.RUnlock()

	var err error
	switch chore {
	case noChore:
	case checkpointChore:
		err = l.checkpoint()
	case trashChore:
		err = l.repeat(l.blocks.preloadTrash, l.blocks.emptyTrash)
	case mergeChore:
		err = l.repeat(l.blocks.preloadMerge, l.blocks.mergeSome)
	case narrowChore:
		err = l.repeat(func() error { return nil }, l.blocks.narrowSome)
	case beginChore:
		l.beginRound(gain)
	case sweepChore:
		err = l.sweep(r)
	case endChore:
		err = l.endRound()
	}
	switch {
	case err == nil || errors.Is(err, ErrFailed):
		return l.state()
	case !outOfSpace(err):
		return l.fail(err)
	}

	room = l.pool.space.room()
	l.mu.Lock()
	defer l.mu.Unlock()
	if chore == sweepChore {
		r.cursor = Blocks // The round ends with what it has gained so far.
	} else {
		l.upkeep.starved, l.upkeep.starvedFree, l.upkeep.round = setback{true, appended}, room.real, nil
		l.pool.space.endPromise(l.tenant)
	}
	return err
}

// canMakeRoom reports whether maintenance under way or due may free some space.
func (l *Log) canMakeRoom(room room) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.state() != nil || l.starvedLocked(room) {
		return false
	}
	return l.upkeep.round != nil || len(l.blocks.trash) > 0 || l.blocks.unmerged() >= 0 || l.blocks.narrowable() ||
		l.wantedGainLocked(false, room) > 0
}

// Pressure tells the owner how to admit data. It is the only way in which the
// pool's Capacity is enforced. Wait turns into no pressure or into Full as long
// as the owners of the pool's logs call Maintain when NeedsMaintenance says so.
// A log that has failed or is closed has no pressure, so Append reports it.
func (l *Log) Pressure() Pressure {
	if l.state() != nil {
		return Pressure{}
	}
	room := l.pool.space.room()
	l.mu.RLock()
	load, starved := l.backlogLocked()-1, l.starvedLocked(room)
	l.mu.RUnlock()
	if load >= 1 && starved {
		return Pressure{Full: true}
	}
	if room.data < room.reserve {
		if l.canMakeRoom(room) || l.pool.anyCanMakeRoom(room) {
			load = max(load, 1-float64(room.data)/float64(room.reserve))
		} else if l.pool.space.room().data <= 0 { // Asked again, as a round may just have ended.
			return Pressure{Full: true}
		}
	}
	if load >= 1 {
		return Pressure{Wait: true}
	}
	load = max(load, 0)
	return Pressure{Delay: time.Duration(load * load * float64(maxDelay))}
}

// repeat runs a step of work on the map a bounded number of times. Each takes
// the lock anew, so that appends and reads get their turn.
func (l *Log) repeat(preload func() error, step func() (bool, error)) error {
	for range pagesPerStep {
		l.mu.RLock()
		err := preload()
		l.mu.RUnlock()
		if err != nil {
			return err
		}
		l.mu.Lock()
		more, err := step()
		if err != nil {
			err = l.fail(err)
		}
		l.mu.Unlock()
		if !more || err != nil {
			return err
		}
	}
	return nil
}
