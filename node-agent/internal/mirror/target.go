package mirror

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/godwit-storage/godwit/internal/agentapi"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/nbdclient"
	"github.com/godwit-storage/godwit/node-agent/internal/blocklog"
	"github.com/godwit-storage/godwit/node-agent/internal/farcopy"
)

const (
	// targetRequests is how many requests a plain NBD target has in flight.
	targetRequests = 256
	// targetPatience is how long it may take over a handshake, a write or a flush.
	targetPatience = time.Minute
	// zeroSpan is the most that is zeroed within that time.
	zeroSpan = 256 << 20
)

// target is a plain NBD export.
type target struct {
	*nbdclient.Client
	limit *rate.Limiter
	lease farcopy.Lease
	// size is the volume's. What the export has beyond is left alone.
	size int64
}

func openTarget(ctx context.Context, conn net.Conn, export string, bytesPerSecond int64) (*target, error) {
	ctx, cancel := context.WithTimeout(ctx, targetPatience)
	defer cancel()
	client, err := nbdclient.Open(ctx, conn, export)
	if err != nil {
		return nil, call.Refuse("TargetRefused", "open the NBD export %q: %v", export, err)
	}
	if client.ReadOnly() || errors.Is(client.Flush(), syscall.ENOTSUP) {
		client.Close()
		return nil, call.Refuse("TargetUnsuitable", "the NBD export %q is read-only or cannot flush", export)
	}
	return &target{Client: client, limit: farcopy.NewLimiter(bytesPerSecond)}, nil
}

// fit refuses a target that is smaller than the volume.
func (t *target) fit(size int64) error {
	if t.Size() < size {
		return call.Refuse("TargetTooSmall", "the NBD target has %d bytes, and the volume %d: enlarge the target", t.Size(), size)
	}
	t.size = size
	return nil
}

// patiently gives up on a target that hangs.
func (t *target) patiently(request func() error) error {
	timer := time.AfterFunc(targetPatience, func() { t.Close() })
	defer timer.Stop()
	switch err := request(); {
	case err == nil, call.Reason(err) != "":
		return err
	case errors.Is(err, syscall.ENOSPC):
		return call.Refuse(agentapi.FarSiteFull, "the NBD target is full")
	default:
		return call.Refuse("TargetFailed", "the NBD target: %v", err)
	}
}

func (t *target) flush() error { return t.patiently(t.Flush) }

// write has many records in flight. A server may reorder those, so one that
// overlaps an earlier one waits for it.
func (t *target) write(ctx context.Context, records []blocklog.Record) error {
	for len(records) > 0 {
		var requests errgroup.Group
		n := independent(records)
		for _, r := range records[:n] {
			if r.Kind == blocklog.Unfetched {
				return errors.Join(requests.Wait(), call.Refuse("RolledBack", "the volume has been rolled back"))
			}
			for rest := len(r.Data); rest > 0; rest -= farcopy.SliceBytes {
				if err := t.limit.WaitN(ctx, min(rest, farcopy.SliceBytes)); err != nil {
					return errors.Join(requests.Wait(), err)
				}
			}
			if err := t.lease.Await(ctx); err != nil {
				return errors.Join(requests.Wait(), err)
			}
			requests.Go(func() error { return t.writeRecord(r) })
		}
		if err := requests.Wait(); err != nil {
			return err
		}
		records = records[n:]
	}
	return nil
}

// independent returns how many of the first records can be in flight together.
func independent(records []blocklog.Record) int {
	for n, r := range records[:min(len(records), targetRequests)] {
		for _, earlier := range records[:n] {
			if r.Block < earlier.Block+earlier.Count && earlier.Block < r.Block+r.Count {
				return n
			}
		}
	}
	return min(len(records), targetRequests)
}

func (t *target) writeRecord(r blocklog.Record) error {
	from := int64(r.Block) * blockSize
	to := min(from+int64(r.Count)*blockSize, t.size)
	if r.Kind == blocklog.Data && from < to {
		return t.patiently(func() error {
			_, err := t.WriteAt(r.Data[:to-from], from)
			return err
		})
	}
	for ; from < to; from += zeroSpan {
		if err := t.patiently(func() error { return t.WriteZeroes(from, min(zeroSpan, to-from)) }); err != nil {
			return err
		}
	}
	return nil
}
