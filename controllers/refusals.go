package controllers

import (
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/godwit-storage/godwit/internal/call"
)

// hopeless is a refusal that no waiting will lift.
type hopeless struct{ error }

func (h hopeless) Unwrap() error { return h.error }

func giveUp(reason, format string, args ...any) error {
	return hopeless{call.Refuse(reason, format, args...)}
}

// notAdmitted reports whether the API server refuses an object as it is.
func notAdmitted(err error) bool {
	return apierrors.IsForbidden(err) || apierrors.IsInvalid(err) || apierrors.IsBadRequest(err)
}
