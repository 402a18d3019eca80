package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/godwit-storage/godwit/internal/ctxtime"
)

// tick is the unit of /proc/stat.
const tick = 10 * time.Millisecond

// usage is what the whole machine has done. Waiting is idle time with I/O outstanding.
type usage struct {
	busy, idle, waiting, stolen time.Duration
	readBytes, writtenBytes     int64
}

// parseUsage takes /proc/stat, and /proc/vmstat behind it if the bytes are wanted.
func parseUsage(text string) (u usage, err error) {
	var user, nice, system, idle, waiting, irq, softirq, stolen int64
	if _, err := fmt.Sscanf(text, "cpu %d %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &irq, &softirq, &stolen); err != nil {
		return u, fmt.Errorf("read /proc/stat: %w", err)
	}
	ticks := func(n int64) time.Duration { return time.Duration(n) * tick }
	u = usage{busy: ticks(user + nice + system + irq + softirq), idle: ticks(idle), waiting: ticks(waiting), stolen: ticks(stolen)}
	for name, bytes := range map[string]*int64{"pgpgin": &u.readBytes, "pgpgout": &u.writtenBytes} {
		if _, rest, found := strings.Cut(text, "\n"+name+" "); found {
			_, scanErr := fmt.Sscan(rest, bytes)
			*bytes, err = *bytes*kib, errors.Join(err, scanErr)
		}
	}
	return u, err
}

func readUsage(path string) (usage, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return usage{}, err
	}
	return parseUsage(string(text))
}

// add counts what happened between two readings.
func (u *usage) add(before, after usage) {
	u.busy += after.busy - before.busy
	u.idle += after.idle - before.idle
	u.waiting += after.waiting - before.waiting
	u.stolen += after.stolen - before.stolen
	u.readBytes += after.readBytes - before.readBytes
	u.writtenBytes += after.writtenBytes - before.writtenBytes
}

func (u usage) share(d time.Duration) float64 {
	return float64(d) / float64(u.busy+u.idle+u.waiting+u.stolen)
}

// awaitIdleMachine gives up with a warning, as the load may be a stranger's.
func awaitIdleMachine(ctx context.Context) error {
	for began := time.Now(); ; {
		before, beforeErr := readUsage("/proc/stat")
		sleepErr := ctxtime.Wait(ctx, 200*time.Millisecond)
		after, afterErr := readUsage("/proc/stat")
		var u usage
		u.add(before, after)
		if err := errors.Join(beforeErr, sleepErr, afterErr); err != nil || u.share(u.idle) >= 0.85 {
			return err
		}
		if time.Since(began) > 2*spell {
			fmt.Printf("warning: the machine is only %.0f%% idle before the next figure\n", 100*u.share(u.idle))
			return nil
		}
	}
}
