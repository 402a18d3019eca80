// Package attachment decides who may use a volume. Its functions edit a status in
// memory. The caller stores the edit with kubeapi.PatchStatus, whose guard makes
// the decision and the status that it rested on one step.
//
// A node has at most one attachment of a volume. Adding or removing one raises the
// revision, which is how a primary knows that it has seen every earlier revocation.
package attachment

import (
	"errors"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/types"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// ErrInUse says that the access mode rules a request out while some holder lives.
var ErrInUse = errors.New("the volume is in use")

// Request asks that pods may use a volume on a node.
type Request struct {
	Node       string
	AccessMode v1alpha1.AccessMode
	// Holders is the pod, and after it the pod that owns it, if it does hotplug.
	Holders []v1alpha1.Holder
}

// On returns a node's attachment, or nil.
func On(status *v1alpha1.ReplicatedVolumeStatus, node string) *v1alpha1.Attachment {
	for i := range status.Attachments {
		if status.Attachments[i].Node == node {
			return &status.Attachments[i]
		}
	}
	return nil
}

func holds(holders []v1alpha1.Holder, uid types.UID) bool {
	return slices.ContainsFunc(holders, func(h v1alpha1.Holder) bool { return h.UID == uid })
}

// Check returns ErrInUse if a holder that is not gone stands in the request's way.
func (r Request) Check(status *v1alpha1.ReplicatedVolumeStatus, gone Gone) error {
	if own := On(status, r.Node); own != nil && holds(own.Pods, r.Holders[0].UID) {
		return nil
	}
	if pair := status.Pair; pair != nil {
		return fmt.Errorf("%w by a VM under godwit lockstep on %s", ErrInUse, pair.Primary.Node)
	}
	for _, a := range status.Attachments {
		shared := a.AccessMode == r.AccessMode &&
			(a.AccessMode == v1alpha1.ReadWriteMany || a.AccessMode == v1alpha1.ReadWriteOnce && a.Node == r.Node)
		for _, h := range a.Pods {
			if !shared && !gone[h.UID] && (a.Node != r.Node || !holds(r.Holders, h.UID)) {
				return fmt.Errorf("%w as %s by %s on %s", ErrInUse, a.AccessMode, describe(h), a.Node)
			}
		}
	}
	return nil
}

// Admit joins the node's attachment, or adds one, and returns its grant. Call it
// only once Check has passed and every abandoned attachment is revoked: joining
// one of those would let its processes write beside the new pod's.
func (r Request) Admit(status *v1alpha1.ReplicatedVolumeStatus, gone Gone) int64 {
	a := On(status, r.Node)
	if a == nil {
		status.Revision++
		status.Attachments = append(status.Attachments, v1alpha1.Attachment{Grant: status.Revision, Node: r.Node, AccessMode: r.AccessMode})
		a = On(status, r.Node)
	}
	a.Pods = slices.DeleteFunc(a.Pods, func(h v1alpha1.Holder) bool { return gone[h.UID] })
	for _, h := range r.Holders {
		if !holds(a.Pods, h.UID) {
			a.Pods = append(a.Pods, h)
		}
	}
	return a.Grant
}

// Leave takes a holder out of a node's attachment, and revokes it with the last.
func Leave(status *v1alpha1.ReplicatedVolumeStatus, node string, holder types.UID) {
	a := On(status, node)
	if a == nil || !holds(a.Pods, holder) {
		return
	}
	a.Pods = slices.DeleteFunc(a.Pods, func(h v1alpha1.Holder) bool { return h.UID == holder })
	a.Releasing = nil
	if len(a.Pods) == 0 {
		Revoke(status, a.Grant)
	}
}

// Revoke removes an attachment, if it is listed.
func Revoke(status *v1alpha1.ReplicatedVolumeStatus, grant int64) {
	if i := slices.IndexFunc(status.Attachments, func(a v1alpha1.Attachment) bool { return a.Grant == grant }); i >= 0 {
		status.Attachments = slices.Delete(status.Attachments, i, i+1)
		status.Revision++
	}
}
