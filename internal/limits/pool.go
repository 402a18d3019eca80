package limits

import "math"

// The levels at which a pool may be said to be filling, in percent of its capacity.
const (
	MinSpaceWarningPercent     = 10
	DefaultSpaceWarningPercent = 80
)

// HasRoom reports whether a pool is far enough from full to take a new copy.
func HasRoom(capacityBytes, freeBytes int64) bool { return freeBytes > min(capacityBytes/20, 1<<30) }

// Unpromised returns the size of the largest copy that a pool's overcommit limit
// still allows. A percentage of zero is no limit.
func Unpromised(capacityBytes, promisedBytes, overcommitPercent int64) int64 {
	if overcommitPercent == 0 || capacityBytes/100 >= math.MaxInt64/overcommitPercent {
		return math.MaxInt64
	}
	return max(capacityBytes/100*overcommitPercent+capacityBytes%100*overcommitPercent/100-promisedBytes, 0)
}
