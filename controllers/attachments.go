package controllers

import (
	"context"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/predicate"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",resources=pods,verbs=get;list;watch

// The CSI controller service runs under the same account.
// +kubebuilder:rbac:groups=storage.godwit.io,resources=replicatedvolumes,verbs=create;delete

const (
	// unaskedGrace is longer than the grace that a publish gives. Nobody is waiting,
	// and it lets an agent that is being restarted write out its node's cache.
	unaskedGrace = 30 * time.Second
	holderIndex  = "status.attachments.pods.uid"
)

// attachmentReconciler revokes abandoned attachments that their nodes do not release.
type attachmentReconciler struct {
	*term
	grace attachment.Grace
}

func watchAttachments(mgr manager.Manager, t *term) error {
	r := &attachmentReconciler{term: t, grace: attachment.Grace{Silence: unaskedGrace}}
	if err := addIndex(context.Background(), mgr.GetFieldIndexer(), &v1alpha1.ReplicatedVolume{}, holderIndex, holderUIDs); err != nil {
		return err
	}
	ended := predicate.Funcs{
		CreateFunc: func(event.CreateEvent) bool { return false },
		// The cache shows a pod that was replaced while it was not watching as an update.
		UpdateFunc: func(e event.UpdateEvent) bool {
			pod, _ := e.ObjectNew.(*corev1.Pod)
			return attachment.Finished(pod) || pod.UID != e.ObjectOld.GetUID()
		},
	}
	return builder.ControllerManagedBy(mgr).Named("attachment").WithOptions(workers(4)).
		For(&v1alpha1.ReplicatedVolume{}).
		Watches(&corev1.Pod{}, handler.EnqueueRequestsFromMapFunc(r.heldBy), builder.WithPredicates(ended)).
		Complete(r)
}

func holderUIDs(v *v1alpha1.ReplicatedVolume) (uids []string) {
	for _, a := range v.Status.Attachments {
		for _, h := range a.Pods {
			uids = append(uids, string(h.UID))
		}
	}
	return uids
}

func (r *attachmentReconciler) heldBy(ctx context.Context, pod client.Object) (requests []reconcile.Request) {
	var volumes v1alpha1.ReplicatedVolumeList
	if err := r.cached.List(ctx, &volumes, client.MatchingFields{holderIndex: string(pod.GetUID())}); err != nil {
		return nil // The cache has not started, and will deliver every volume when it does.
	}
	for i := range volumes.Items {
		requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(&volumes.Items[i])})
	}
	return requests
}

func (r *attachmentReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	// A volume that is not found has no attachments, which ends its waits.
	var v v1alpha1.ReplicatedVolume
	if err := r.cached.Get(ctx, request.NamespacedName, &v); client.IgnoreNotFound(err) != nil {
		return conclude(0, err)
	}
	gone, err := attachment.Survey(ctx, r.cached, v.Status.Attachments...)
	if err != nil {
		return conclude(0, err)
	}
	suspects := gone.Abandoned(v.Status.Attachments...)
	if gone, err = attachment.Survey(ctx, r.live, suspects...); err != nil {
		return conclude(0, err)
	}
	abandoned := gone.Abandoned(suspects...)
	over, recheck := r.grace.Observe(request.String(), abandoned, time.Now())
	if len(abandoned) < len(suspects) {
		// A pod that the cache has not seen yet may also end unseen.
		recheck = sooner(recheck, time.Second)
	}
	if len(over) == 0 {
		return conclude(recheck, nil)
	}
	before := v.DeepCopy()
	for _, grant := range over {
		attachment.Revoke(&v.Status, grant)
	}
	if err := kubeapi.PatchStatus(ctx, r.live, before, &v); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	for _, a := range abandoned {
		if slices.Contains(over, a.Grant) {
			r.events.Eventf(&v, nil, corev1.EventTypeWarning, "AttachmentRevoked", "Revoke",
				"The pods on %s are gone and the node did not release the volume. Anything that it had only cached is lost.", a.Node)
		}
	}
	return conclude(recheck, nil)
}
