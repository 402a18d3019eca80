package sandbox

import (
	"errors"
	"fmt"
	"os"
	"regexp"
)

var crash = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: )|Observed a panic|\bbug: `)

// CheckLogs fails if an agent or the controller has logged a panic, a data race or a broken invariant.
func (s *Sandbox) CheckLogs() error {
	var errs []error
	for _, name := range append(s.Nodes(), Controller) {
		log, err := os.ReadFile(s.Log(name))
		if at := crash.FindIndex(log); at != nil {
			err = fmt.Errorf("%s logged:\n%s", name, log[at[0]:min(len(log), at[0]+6<<10)])
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
