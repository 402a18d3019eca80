package attachment

import (
	"sync"
	"time"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

const (
	// Renewal is how often a node renews Releasing while it writes out its cache.
	Renewal = time.Second
	// graceMax ends the grace of a node that renews and never finishes.
	graceMax = 2 * time.Minute
)

// Grace times the wait before an abandoned attachment is revoked by force. Its
// node may still cache what the pods wrote, and a revocation would lose that.
// Only this process's clock counts. It is safe for concurrent use.
type Grace struct {
	// Silence is how long a node has to release the attachment or renew Releasing.
	Silence time.Duration

	mu    sync.Mutex
	waits map[string]map[int64]wait
}

type wait struct {
	began, heard time.Time
	renewal      time.Time // as the node wrote it
}

// Observe takes all of a volume's abandoned attachments, and forgets its others.
// It returns the grants whose grace is over, and the time until the next one's
// is, which is zero if there is none.
func (g *Grace) Observe(volume string, abandoned []v1alpha1.Attachment, now time.Time) (over []int64, next time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(abandoned) == 0 {
		delete(g.waits, volume)
		return nil, 0
	}
	waits := map[int64]wait{}
	for _, a := range abandoned {
		w, known := g.waits[volume][a.Grant]
		if !known {
			w = wait{began: now, heard: now}
		}
		if a.Releasing != nil && !a.Releasing.Time.Equal(w.renewal) {
			w.heard, w.renewal = now, a.Releasing.Time
		}
		waits[a.Grant] = w
		if left := min(g.Silence-now.Sub(w.heard), graceMax-now.Sub(w.began)); left <= 0 {
			over = append(over, a.Grant)
		} else if next == 0 || left < next {
			next = left
		}
	}
	if g.waits == nil {
		g.waits = map[string]map[int64]wait{}
	}
	g.waits[volume] = waits
	return over, next
}
