package scrub

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	rep "github.com/godwit-storage/godwit/node-agent/internal/replication"
)

const (
	recordVersion = 1
	// maxRemembered bounds each list of a record. The next pass finds the rest again.
	maxRemembered = 4096
)

// record is what a copy's folder keeps of its scrubs, as JSON. Nothing depends on
// it: one that cannot be read, or is of another version, only starts a pass.
type record struct {
	Version int           `json:"version"`
	Replica rep.ReplicaID `json:"replica"`
	// Created is when the record was. Started and Finished are those of the last pass.
	Created  time.Time `json:"created"`
	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished,omitzero"`
	// Next is where the pass goes on, or blocklog.Blocks between passes.
	Next blocklog.Block `json:"next"`
	// Damaged lists bad blocks, and Unmapped the first block under each bad map page.
	Damaged  []blocklog.Block `json:"damaged,omitempty"`
	Unmapped []blocklog.Block `json:"unmapped,omitempty"`
}

// ledger is a copy's record in memory.
type ledger struct {
	mu sync.Mutex
	// Its slices are replaced, never changed.
	record record

	// These belong to Run.
	saved   string
	retryAt time.Time
	witness witness
}

// ledger returns the copy's, and loads it if need be.
func (c *subject) ledger() *ledger {
	c.mu.Lock()
	book := c.ledgers[c.volume]
	c.mu.Unlock()
	if book != nil && book.get().Replica == c.id {
		return book
	}
	loaded := c.load()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ledgers[c.volume] == book {
		c.ledgers[c.volume] = loaded
	}
	return loaded
}

func (c *subject) load() *ledger {
	text, err := c.store.ScrubRecord()
	var r record
	if err == nil && json.Unmarshal(text, &r) == nil && r.Version == recordVersion && r.Replica == c.id &&
		r.Next <= blocklog.Blocks && addresses(r.Damaged) && addresses(r.Unmapped) {
		return &ledger{record: r, saved: string(text)}
	}
	now := time.Now()
	r = record{Version: recordVersion, Replica: c.id, Created: now, Started: now}
	if errors.Is(err, fs.ErrNotExist) {
		r.Next = blocklog.Blocks // a new copy was checked as it was written
	}
	return &ledger{record: r}
}

func addresses(list []blocklog.Block) bool {
	return slices.IsSorted(list) && (len(list) == 0 || list[len(list)-1] < blocklog.Blocks)
}

func (c *subject) save(book *ledger) error {
	text, err := json.Marshal(book.get())
	if err != nil || string(text) == book.saved {
		return err
	}
	if err := c.store.SaveScrubRecord(text); err != nil {
		return fmt.Errorf("save its progress: %w", err)
	}
	book.saved = string(text)
	return nil
}

func (l *ledger) get() record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.record
}

func (l *ledger) update(change func(*record)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.record)
}

// note replaces what is known of [from, to). It counts the damage that is new, and that is gone.
func (l *ledger) note(from, to blocklog.Block, damaged, unmapped []blocklog.Block) (fresh, gone int64) {
	replace := func(list, found []blocklog.Block) []blocklog.Block {
		first, _ := slices.BinarySearch(list, from)
		end, _ := slices.BinarySearch(list, to)
		found = slices.Compact(slices.Sorted(slices.Values(found)))
		if slices.Equal(list[first:end], found) {
			return list
		}
		gone += int64(end - first)
		for _, b := range found {
			if _, known := slices.BinarySearch(list, b); known {
				gone--
			} else {
				fresh++
			}
		}
		list = slices.Concat(list[:first], found, list[end:])
		return list[:min(len(list), maxRemembered)]
	}
	l.update(func(r *record) { r.Damaged, r.Unmapped = replace(r.Damaged, damaged), replace(r.Unmapped, unmapped) })
	return fresh, gone
}

func (r record) report() Report {
	var parts []string
	if n := len(r.Damaged); n > 0 {
		amount := fmt.Sprintf("%d bad blocks", n)
		switch n {
		case 1:
			amount = "1 bad block"
		case maxRemembered:
			amount += " or more"
		}
		parts = append(parts, fmt.Sprintf("%s from offset %d", amount, r.Damaged[0]*blockSize))
	}
	if len(r.Unmapped) > 0 {
		parts = append(parts, fmt.Sprintf("a bad map page at offset %d", r.Unmapped[0]*blockSize))
	}
	return Report{Replica: r.Replica, Finished: r.Finished, Damage: strings.Join(parts, " and ")}
}
