package main

import (
	"errors"
	"regexp"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/resource"
)

// byteCount is a flag that holds a size in Kubernetes' notation.
type byteCount int64

// The pattern leaves out exponents, which can take minutes to evaluate, and
// suffixes such as m that mean a fraction of a byte.
var byteCountPattern = regexp.MustCompile(`^[0-9]{1,18}(\.[0-9]{1,9})?([KMGTP]i|[kMGTP])?$`)

var (
	byteCountMin = resource.MustParse("1Mi")
	byteCountMax = resource.MustParse("1Ei")
)

func parseBytes(text string) (resource.Quantity, error) {
	if !byteCountPattern.MatchString(text) {
		return resource.Quantity{}, resource.ErrFormatWrong
	}
	return resource.ParseQuantity(text)
}

func (b *byteCount) Set(text string) error {
	size, err := parseBytes(text)
	if err != nil || (!size.IsZero() && size.Cmp(byteCountMin) < 0) || size.Cmp(byteCountMax) >= 0 {
		return errors.New("write 0, or a size from 1Mi up with a unit, such as 128Mi or 2Gi")
	}
	*b = byteCount(size.Value())
	return nil
}

func (b *byteCount) String() string {
	return resource.NewQuantity(int64(*b), resource.BinarySI).String()
}

func (*byteCount) Type() string { return "size" }

// bandwidth is a flag that holds a limit in bytes per second, which is nil for none.
type bandwidth struct{ perSecond *resource.Quantity }

func bandwidthFlag(cmd *cobra.Command, limit *bandwidth) {
	cmd.Flags().Var(limit, "bandwidth-limit", "most to send in a second, such as 10Mi; 0 for no limit")
}

func (b *bandwidth) Set(text string) error {
	limit, err := parseBytes(text)
	if err != nil {
		return errors.New("give the bytes in a second, such as 10Mi, or 0 for no limit")
	}
	if b.perSecond = &limit; limit.IsZero() {
		b.perSecond = nil
	}
	return nil
}

func (b *bandwidth) String() string {
	if b.perSecond == nil {
		return "0"
	}
	return b.perSecond.String()
}

func (*bandwidth) Type() string { return "size" }
