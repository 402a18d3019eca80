package lockstep

import "sync"

// route is where a secondary VM's requests go.
type route int

const (
	// routeHeld keeps them waiting. So it does for a VM that has to end, whose guest must not act on an error first.
	routeHeld route = iota
	// routeReads is before the start. Reads go to the volume, since a hypervisor probes its disks, and changes wait.
	routeReads
	routeBuffers
	// routeVolume is after the VM has taken over.
	routeVolume
)

// gate routes the requests of all of a VM's disks. One goroutine at a time holds and opens it.
type gate struct {
	mu      sync.Mutex
	route   route
	waiting []func()
	// passing counts the requests that are at the buffers.
	passing sync.WaitGroup
}

// enter returns a request's route. If that is routeHeld, retry is called once the
// gate opens. After routeBuffers the caller calls passing.Done.
func (g *gate) enter(changes bool, retry func()) route {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.route == routeHeld, g.route == routeReads && changes:
		g.waiting = append(g.waiting, retry)
		return routeHeld
	case g.route == routeBuffers:
		g.passing.Add(1)
	}
	return g.route
}

// hold returns once no request is at the buffers.
func (g *gate) hold() {
	g.mu.Lock()
	g.route = routeHeld
	g.mu.Unlock()
	g.passing.Wait()
}

func (g *gate) open(r route) {
	g.mu.Lock()
	g.route = r
	g.mu.Unlock()
	g.retry()
}

func (g *gate) retry() {
	g.mu.Lock()
	waiting := g.waiting
	g.waiting = nil
	g.mu.Unlock()
	for _, retry := range waiting {
		retry()
	}
}
