// Package doctor checks whether a cluster or a node is fit for Godwit, and names
// the mend for all that is not. It leaves nothing changed.
package doctor

import (
	"fmt"
	"strings"
)

// Result is the outcome of a check.
type Result string

// The results.
const (
	OK      Result = "OK"
	Warning Result = "Warning"
	Failed  Result = "Failed"
	// Skipped could not be checked. Its mend says how it can be.
	Skipped Result = "Skipped"
)

// Finding is one outcome. Scripts rely on its JSON names.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	Mend   string `json:"mend,omitempty"`
}

// Report is what godwit doctor prints.
type Report struct {
	Findings []Finding `json:"findings"`
}

// Failures counts the findings that keep Godwit from working, or put data at risk.
func (r *Report) Failures() (count int) {
	for _, f := range r.Findings {
		if f.Result == Failed {
			count++
		}
	}
	return count
}

// verdict is a finding that has yet to get its check's name.
type verdict struct {
	result       Result
	detail, mend string
}

func ok(format string, args ...any) verdict { return verdict{OK, fmt.Sprintf(format, args...), ""} }

func warning(mend, format string, args ...any) verdict {
	return verdict{Warning, fmt.Sprintf(format, args...), mend}
}

func failed(mend, format string, args ...any) verdict {
	return verdict{Failed, fmt.Sprintf(format, args...), mend}
}

func skipped(mend, format string, args ...any) verdict {
	return verdict{Skipped, fmt.Sprintf(format, args...), mend}
}

func (r *Report) add(check string, verdicts ...verdict) {
	for _, v := range verdicts {
		r.Findings = append(r.Findings, Finding{check, v.result, v.detail, v.mend})
	}
}

// some keeps a list of names short.
func some(names []string) string {
	const shown = 5
	if len(names) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
	}
	return strings.Join(names, ", ")
}

// resendsFUSE reports whether a kernel is known to have what the FUSE front end needs.
func resendsFUSE(release string) bool {
	var major, minor int
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	return err == nil && (major > 6 || major == 6 && minor >= 9)
}
