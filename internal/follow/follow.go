// Package follow lets a command wait for what the controller does to an object.
package follow

import (
	"context"
	"errors"
	"fmt"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/ctxtime"
)

const pollEvery = 200 * time.Millisecond

// ErrDeleted says that the object is gone, or that another has its name.
var ErrDeleted = errors.New("it was deleted")

// Until keeps object up to date until look is done or fails, or returns the cause
// of the context's end. It waits out an API server that is away, and passes look
// the error meanwhile.
func Until[T any, P interface {
	*T
	client.Object
}](ctx context.Context, api client.Reader, object P, look func(trouble error) (done bool, err error)) error {
	for trouble := error(nil); ; {
		if done, err := look(trouble); done || err != nil {
			return err
		}
		if err := ctxtime.Wait(ctx, pollEvery); err != nil {
			return err
		}
		now := P(new(T))
		switch trouble = api.Get(ctx, client.ObjectKeyFromObject(object), now); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case apierrors.IsNotFound(trouble), trouble == nil && now.GetUID() != object.GetUID():
			return ErrDeleted
		case apierrors.IsForbidden(trouble), apierrors.IsUnauthorized(trouble):
			return fmt.Errorf("%s goes on, but cannot be followed: %w", object.GetName(), trouble)
		case trouble == nil:
			*object = *now
		}
	}
}

// Reached reports whether the goal holds, and turns the condition Failed into an error.
func Reached(conditions []metav1.Condition, goal string) (bool, error) {
	if failed := meta.FindStatusCondition(conditions, v1alpha1.ConditionFailed); failed != nil && failed.Status == metav1.ConditionTrue {
		return false, errors.New(failed.Message)
	}
	return meta.IsStatusConditionTrue(conditions, goal), nil
}

// Obstacle returns the message of a condition that is false.
func Obstacle(conditions []metav1.Condition, goal string) string {
	if c := meta.FindStatusCondition(conditions, goal); c != nil && c.Status == metav1.ConditionFalse {
		return c.Message
	}
	return ""
}

// News returns a function that passes on what is waited for, whenever that changes.
func News(say func(string)) func(obstacle string, trouble error) {
	said := ""
	return func(news string, trouble error) {
		if trouble != nil {
			news = fmt.Sprintf("Waiting for the API server: %v", trouble)
		}
		if news != said && news != "" {
			say(news)
		}
		said = news
	}
}
