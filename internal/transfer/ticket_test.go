package transfer

import (
	"context"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// interrupting stores an object, and has the user interrupt before the answer comes.
type interrupting struct {
	client.Client
	interrupt func()
}

func (i interrupting) Create(ctx context.Context, object client.Object, _ ...client.CreateOption) error {
	if i.interrupt(); ctx.Err() == nil {
		object.SetName("stored")
	}
	return ctx.Err()
}

func TestAnInterruptedRequestStillNamesItsTicket(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := &Client{api: interrupting{interrupt: cancel}}
	if ticket, err := c.request(ctx, v1alpha1.ImageTransferSpec{}); err != nil || ticket.Name != "stored" {
		t.Errorf("the ticket is %q, with the error %v", ticket.Name, err)
	}
}
