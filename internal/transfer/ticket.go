package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/call"
)

// ticket is an ImageTransfer and its token.
type ticket struct {
	v1alpha1.ImageTransfer
	token string
}

// request creates a ticket, which the caller must withdraw.
func (c *Client) request(ctx context.Context, spec v1alpha1.ImageTransferSpec) (*ticket, error) {
	t := &ticket{token: rand.Text()}
	t.ObjectMeta = metav1.ObjectMeta{Namespace: c.namespace, GenerateName: strings.ToLower(string(spec.Direction)) + "-"}
	t.Spec = spec
	t.Spec.TokenHash = HashToken(t.token)
	// If an interrupt cut this short, there could be a ticket whose name no one knows.
	return t, c.api.Create(context.WithoutCancel(ctx), &t.ImageTransfer)
}

// await returns once the controller has granted a ticket.
func (c *Client) await(ctx context.Context, t *ticket) error {
	return c.persist(ctx, func() error {
		if err := c.api.Get(ctx, client.ObjectKeyFromObject(t), &t.ImageTransfer); apierrors.IsNotFound(err) {
			return final{fmt.Errorf("the ImageTransfer %s expired or was deleted before it was granted", t.Name)}
		} else if err != nil {
			return err
		}
		switch ready := meta.FindStatusCondition(t.Status.Conditions, v1alpha1.ConditionReady); {
		case ready == nil:
			return errors.New("the controller has not answered: check that it is running")
		case ready.Status == metav1.ConditionTrue:
			return nil
		case meta.IsStatusConditionTrue(t.Status.Conditions, v1alpha1.ConditionFailed):
			return final{call.Refuse(ready.Reason, "%s", ready.Message)}
		default:
			return errors.New(ready.Message)
		}
	})
}

// withdraw deletes a ticket and waits until it is gone, so that its volume is free.
func (c *Client) withdraw(ctx context.Context, t *ticket) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupPatience)
	defer cancel()
	err := c.persist(ctx, func() error {
		if err := c.api.Delete(ctx, &t.ImageTransfer); err != nil {
			return client.IgnoreNotFound(err)
		}
		return errors.New("the controller has not released the transfer")
	})
	if err != nil {
		c.Note(fmt.Sprintf("The ImageTransfer %s is left to expire: %v", t.Name, err))
	}
}
