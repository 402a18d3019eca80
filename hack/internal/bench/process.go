package bench

import (
	"bytes"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Memory is a process's resident set, now and at its highest, in MiB.
type Memory struct{ Resident, Peak float64 }

// MemoryOf reads what the kernel says of a process.
func MemoryOf(pid int) (m Memory, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return m, err
	}
	for field, value := range map[string]*float64{"VmRSS:": &m.Resident, "VmHWM:": &m.Peak} {
		_, rest, _ := bytes.Cut(status, []byte(field))
		if _, err := fmt.Sscan(string(rest), value); err != nil {
			return m, fmt.Errorf("read %s of process %d: %w", field, pid, err)
		}
		*value /= 1024
	}
	return m, nil
}

// CPUTimeOf returns what all threads of a process have used, in the kernel too.
func CPUTimeOf(pid int) (time.Duration, error) {
	// This is how clock_getcpuclockid names the clock.
	clock := int32(^pid<<3 | 2)
	var used unix.Timespec
	if err := unix.ClockGettime(clock, &used); err != nil {
		return 0, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	return time.Duration(used.Nano()), nil
}
