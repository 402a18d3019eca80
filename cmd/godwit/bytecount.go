package main

import (
	"errors"
	"regexp"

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

func (b *byteCount) Set(text string) error {
	errRange := errors.New("write 0, or a size from 1Mi up with a unit, such as 128Mi or 2Gi")
	if !byteCountPattern.MatchString(text) {
		return errRange
	}
	size, err := resource.ParseQuantity(text)
	if err != nil || (!size.IsZero() && size.Cmp(byteCountMin) < 0) || size.Cmp(byteCountMax) >= 0 {
		return errRange
	}
	*b = byteCount(size.Value())
	return nil
}

func (b *byteCount) String() string {
	return resource.NewQuantity(int64(*b), resource.BinarySI).String()
}

func (*byteCount) Type() string { return "size" }
