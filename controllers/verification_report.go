package controllers

import (
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/internal/agentapi"
)

const (
	// listedRanges is the schema's limit.
	listedRanges       = 64
	verifiedBlockBytes = 4096
)

// addRanges counts the blocks of all, and lists as many as fit.
func addRanges(list *[]v1alpha1.ByteRange, blocks *int64, found []agentapi.Range) {
	for _, r := range found {
		*blocks += r.Length / verifiedBlockBytes
		if n := len(*list); n > 0 && (*list)[n-1].Offset+(*list)[n-1].Length == r.Offset {
			(*list)[n-1].Length += r.Length
		} else if n < listedRanges {
			*list = append(*list, v1alpha1.ByteRange(r))
		}
	}
}

// judgeCopies gives each copy its result, and returns the Intact condition.
func judgeCopies(copies []v1alpha1.VerifiedCopy) metav1.Condition {
	var findings []string
	reason := "Unreadable"
	for i := range copies {
		c := &copies[i]
		switch {
		case c.DifferingBlocks > 0:
			c.Result, reason = v1alpha1.CopyDiffers, "Differs"
			findings = append(findings, fmt.Sprintf("the copy on %s differs", c.Node))
		case c.UnreadableBlocks > 0 || c.Fault != "":
			c.Result = v1alpha1.CopyUnreadable
			findings = append(findings, fmt.Sprintf("the copy on %s is damaged", c.Node))
		case c.MendedBlocks > 0:
			c.Result = v1alpha1.CopyMended
		default:
			c.Result = v1alpha1.CopyEqual
		}
	}
	switch {
	case len(findings) > 0:
		return plan.Condition(v1alpha1.ConditionIntact, false, reason, "%s", sentence(strings.Join(findings, ", ")))
	case len(copies) == 1:
		return plan.Condition(v1alpha1.ConditionIntact, true, "Whole", "The only copy in sync is whole.")
	}
	return plan.Condition(v1alpha1.ConditionIntact, true, "Equal", "All %d copies in sync are whole and equal.", len(copies))
}
