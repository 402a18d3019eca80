package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/controller/controllerutil"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/controllers/internal/portal"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/repository"
	"github.com/godwit-storage/godwit/internal/transfer"
)

const (
	// transferFinalizer holds an import until its volume is let go.
	transferFinalizer = "storage.godwit.io/transfer"
	transferRecheck   = 250 * time.Millisecond
	// closingGrace lets a primary hear that a client has just left.
	closingGrace = 8 * time.Second
	// reasonPending is the only refusal of a transfer that is not final.
	reasonPending = "Pending"
)

// transferReconciler gives an import its volume alone, and keeps an export's image
// in the repository, for as long as the ImageTransfer is in use.
type transferReconciler struct{ *term }

func watchTransfers(mgr manager.Manager, t *term) error {
	importers := func(_ context.Context, object client.Object) (requests []reconcile.Request) {
		v, _ := object.(*v1alpha1.ReplicatedVolume)
		for _, a := range v.Status.Attachments {
			if name := portal.Importer(a); name != "" {
				requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKey{Namespace: v.Namespace, Name: name}})
			}
		}
		return requests
	}
	return builder.ControllerManagedBy(mgr).Named("transfer").WithOptions(workers(4)).
		For(&v1alpha1.ImageTransfer{}).
		Watches(&v1alpha1.ReplicatedVolume{}, handler.EnqueueRequestsFromMapFunc(importers)).
		Complete(transferReconciler{t})
}

func (r transferReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	// A cached one that has since ended would take its volume again.
	t, err := find[v1alpha1.ImageTransfer](ctx, r.live, request.Namespace, request.Name)
	switch {
	case err != nil:
		return conclude(0, err)
	case t == nil:
		return conclude(0, r.detachAll(ctx, request.NamespacedName))
	case t.DeletionTimestamp != nil:
		return conclude(0, r.end(ctx, t))
	case t.Status.ExpiresAt != nil && time.Until(t.Status.ExpiresAt.Time) <= 0:
		return conclude(0, r.remove(ctx, t))
	}
	if before := t.DeepCopy(); t.Spec.Direction == v1alpha1.TransferImport && controllerutil.AddFinalizer(t, transferFinalizer) {
		if err := kubeapi.Patch(ctx, r.live, before, t); err != nil {
			return conclude(0, client.IgnoreNotFound(err))
		}
	}
	if !transferDecided(t) {
		if err := r.decide(ctx, t); err != nil || !transferDecided(t) {
			return conclude(transferRecheck, client.IgnoreNotFound(err))
		}
	}
	return conclude(max(time.Until(t.Status.ExpiresAt.Time), transferRecheck), nil)
}

func transferDecided(t *v1alpha1.ImageTransfer) bool {
	return t.Status.ExpiresAt != nil && (meta.IsStatusConditionTrue(t.Status.Conditions, v1alpha1.ConditionReady) ||
		meta.IsStatusConditionTrue(t.Status.Conditions, v1alpha1.ConditionFailed))
}

func (r transferReconciler) decide(ctx context.Context, t *v1alpha1.ImageTransfer) error {
	before := t.DeepCopy()
	authority, err := r.portalAuthority(ctx)
	if err == nil && t.Spec.Direction == v1alpha1.TransferImport {
		err = r.attach(ctx, t)
	} else if err == nil {
		err = r.hold(ctx, t)
	}
	if err == nil || t.Status.ExpiresAt == nil {
		t.Status.ExpiresAt = &metav1.Time{Time: time.Now().Add(portal.TransferLife)}
	}
	switch reason := call.Reason(err); {
	case err == nil:
		t.Status.URL, t.Status.CABundle = r.Portal.url(), authority
		if r.Portal.Service != "" {
			t.Status.ProxyPath = fmt.Sprintf("/api/v1/namespaces/%s/services/https:%s:https/proxy", r.Namespace, r.Portal.Service)
		}
		setConditions(t, &t.Status.Conditions, plan.Condition(v1alpha1.ConditionReady, true, "Granted", "The portal accepts the token."))
	case reason == "":
		return err
	case reason == reasonPending:
		setConditions(t, &t.Status.Conditions, plan.Condition(v1alpha1.ConditionReady, false, reason, "%.1000s", err))
		return kubeapi.PatchStatus(ctx, r.live, before, t)
	default:
		setConditions(t, &t.Status.Conditions, plan.Condition(v1alpha1.ConditionReady, false, reason, "%.1000s", err),
			plan.Condition(v1alpha1.ConditionFailed, true, reason, "%.1000s", err))
	}
	if err := kubeapi.PatchStatus(ctx, r.live, before, t); err != nil {
		return err
	}
	r.announceConditions(t, before.Status.Conditions, []metav1.Condition{*meta.FindStatusCondition(t.Status.Conditions, v1alpha1.ConditionReady)})
	return nil
}

// attach takes the volume as a pod with ReadWriteOncePod would. That keeps pods
// out, and once it is revoked no late write of the import is accepted.
func (r transferReconciler) attach(ctx context.Context, t *v1alpha1.ImageTransfer) error {
	v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, t.Namespace, t.Spec.Volume)
	switch {
	case err != nil:
		return err
	case v == nil:
		return call.Refuse(reasonPending, "The volume %s does not exist.", t.Spec.Volume)
	case v.DeletionTimestamp != nil:
		return call.Refuse("VolumeDeleted", "The volume is being deleted: wait until it is gone, or name another.")
	case v.Status.Pair != nil:
		return call.Refuse(transfer.ReasonInUse, "The volume is in use on %s: stop its VM first.", v.Status.Pair.Primary.Node)
	}
	t.Status.VolumeID = v.Status.VolumeID
	for _, a := range v.Status.Attachments {
		switch importer := portal.Importer(a); {
		case importer == t.Name:
			return nil
		case importer != "":
			return call.Refuse(transfer.ReasonInUse, "The volume is in use by another import. If that has died, run: kubectl delete -n %s imagetransfer %s", t.Namespace, importer)
		default:
			return call.Refuse(transfer.ReasonInUse, "The volume is in use on %s: stop its VM or pod first.", a.Node)
		}
	}
	if why := whyNotReady(v.Status.Conditions); why != "" {
		return call.Refuse(reasonPending, "The volume is not Ready. %s", why)
	}
	if err := r.checkPrimary(ctx, t, v); err != nil {
		return err
	}
	before := v.DeepCopy()
	attachment.Request{Node: v.Status.Primary, AccessMode: v1alpha1.ReadWriteOncePod, Holders: []v1alpha1.Holder{portal.Holder(t.Name)}}.Admit(&v.Status, nil)
	return kubeapi.PatchStatus(ctx, r.live, before, v)
}

// checkPrimary asks for what the status does not show.
func (r transferReconciler) checkPrimary(ctx context.Context, t *v1alpha1.ImageTransfer, v *v1alpha1.ReplicatedVolume) error {
	description, err := r.describe(ctx, v)
	switch {
	case err != nil:
		return call.Refuse(reasonPending, "The %v.", err)
	case description.ReadOnly:
		return call.Refuse("ReadOnly", "The volume follows another site and takes no writes: name another.")
	case description.Clients == 0:
		return nil
	case time.Since(t.CreationTimestamp.Time) < closingGrace:
		return call.Refuse(reasonPending, "The volume is open on an NBD socket.")
	}
	return call.Refuse(transfer.ReasonInUse, "The volume is in use on an NBD socket: close it first.")
}

func whyNotReady(conditions []metav1.Condition) string {
	switch ready := meta.FindStatusCondition(conditions, v1alpha1.ConditionReady); {
	case ready == nil:
		return "It is new."
	case ready.Status != metav1.ConditionTrue:
		return ready.Reason + ": " + ready.Message
	}
	return ""
}

// hold keeps the image readable even if retention deletes its checkpoint meanwhile.
// The first collection after the transfer is gone drops the hold.
func (r transferReconciler) hold(ctx context.Context, t *v1alpha1.ImageTransfer) error {
	c, err := find[v1alpha1.VolumeCheckpoint](ctx, r.live, t.Namespace, t.Spec.Checkpoint)
	if err != nil {
		return err
	}
	missing := call.Refuse("CheckpointNotFound", "The namespace %s has no such checkpoint: see kubectl get volumecheckpoints.", t.Namespace)
	if c == nil || c.DeletionTimestamp != nil {
		return missing
	}
	if why := whyNotReady(c.Status.Conditions); why != "" {
		return call.Refuse("CheckpointNotReady", "The checkpoint is not Ready. %s To wait for it: kubectl wait --for=condition=Ready -n %s volumecheckpoint/%s", why, c.Namespace, c.Name)
	}
	var names []string
	for _, volume := range c.Status.Volumes {
		names = append(names, volume.Name)
	}
	i := slices.Index(names, t.Spec.Volume)
	if t.Spec.Volume == "" && len(names) == 1 {
		i = 0
	} else if i < 0 {
		return call.Refuse("VolumeNotChosen", "Choose one of the checkpoint's volumes with --volume: %s.", strings.Join(names, ", "))
	}
	store, err := kubeapi.OpenRepository(ctx, r.live, r.Namespace, c.Spec.Repository, t.Namespace, r.agents)
	if err != nil {
		return err
	}
	if err := store.Hold(ctx, t.Namespace, string(t.UID), c.Status.ID, names[i]); errors.Is(err, repository.ErrNotFound) {
		return missing
	} else if err != nil {
		return call.Refuse(reasonPending, "The repository does not answer: %v", err)
	}
	t.Status.Repository, t.Status.Root, t.Status.Size = c.Spec.Repository, c.Status.Volumes[i].Root, c.Status.Volumes[i].Size
	return nil
}

func (r transferReconciler) end(ctx context.Context, t *v1alpha1.ImageTransfer) error {
	if !controllerutil.ContainsFinalizer(t, transferFinalizer) {
		return nil
	}
	v, err := find[v1alpha1.ReplicatedVolume](ctx, r.live, t.Namespace, t.Spec.Volume)
	if v != nil {
		err = r.detach(ctx, v, t.Name)
	}
	if err != nil {
		return err
	}
	before := t.DeepCopy()
	controllerutil.RemoveFinalizer(t, transferFinalizer)
	return client.IgnoreNotFound(kubeapi.Patch(ctx, r.live, before, t))
}

// detachAll covers a transfer whose finalizer was removed by hand.
func (r transferReconciler) detachAll(ctx context.Context, gone client.ObjectKey) error {
	var volumes v1alpha1.ReplicatedVolumeList
	err := r.cached.List(ctx, &volumes, client.InNamespace(gone.Namespace))
	for i := range volumes.Items {
		err = errors.Join(err, r.detach(ctx, &volumes.Items[i], gone.Name))
	}
	return err
}

func (r transferReconciler) detach(ctx context.Context, v *v1alpha1.ReplicatedVolume, importer string) error {
	before := v.DeepCopy()
	for _, a := range before.Status.Attachments {
		if portal.Importer(a) == importer {
			attachment.Revoke(&v.Status, a.Grant)
		}
	}
	return client.IgnoreNotFound(kubeapi.PatchStatus(ctx, r.live, before, v))
}
