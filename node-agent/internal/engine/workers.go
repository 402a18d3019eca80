package engine

import "sync"

// workers runs tasks in order on a bounded number of goroutines. Its queue is
// bounded by the protocol's windows.
type workers struct {
	mu          sync.Mutex
	more        sync.Cond
	queue       []func()
	next        int
	spare, idle int
	// waking means that a worker is on its way. It calls the next if there is
	// more to do, so a burst of quick tasks does not wake them all.
	waking, closed bool
	running        sync.WaitGroup
}

func newWorkers(limit int) *workers {
	w := &workers{spare: limit}
	w.more.L = &w.mu
	return w
}

func (w *workers) add(task func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.queue = append(w.queue, task)
	w.wakeLocked()
}

func (w *workers) wakeLocked() {
	switch {
	case w.waking || w.closed || w.next == len(w.queue):
	case w.idle > 0:
		w.waking = true
		w.more.Signal()
	case w.spare > 0:
		w.waking = true
		w.spare--
		w.running.Go(w.work)
	}
}

func (w *workers) work() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.waking = false; !w.closed; {
		if w.next == len(w.queue) {
			w.idle++
			w.more.Wait()
			w.idle--
			w.waking = false
			continue
		}
		task := w.queue[w.next]
		w.queue[w.next] = nil
		if w.next++; w.next > len(w.queue)/2 {
			rest := copy(w.queue, w.queue[w.next:])
			clear(w.queue[rest:])
			w.queue, w.next = w.queue[:rest], 0
		}
		w.wakeLocked()
		w.mu.Unlock()
		task()
		w.mu.Lock()
	}
}

// close drops the tasks that have not started, and waits for the others.
func (w *workers) close() {
	w.mu.Lock()
	w.closed = true
	w.more.Broadcast()
	w.mu.Unlock()
	w.running.Wait()
}
