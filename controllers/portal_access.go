package controllers

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/controllers/internal/plan"
	"github.com/godwit-storage/godwit/controllers/internal/portal"
	"github.com/godwit-storage/godwit/internal/call"
	"github.com/godwit-storage/godwit/internal/kubeapi"
	"github.com/godwit-storage/godwit/internal/transfer"
)

// Any other verb would let the controller read every Secret of the cluster.
// +kubebuilder:rbac:groups="",resources=secrets,verbs=create

const (
	// Secrets cannot be watched, so a deleted one is noticed only this often.
	secretRecheck = 30 * time.Second
	accessRecheck = 3 * time.Second
)

// accessReconciler gives each guest its Secret.
type accessReconciler struct{ *term }

func watchAccesses(mgr manager.Manager, t *term) error {
	return builder.ControllerManagedBy(mgr).Named("access").WithOptions(workers(2)).
		For(&v1alpha1.CheckpointAccess{}).
		Complete(accessReconciler{t})
}

func (r accessReconciler) Reconcile(ctx context.Context, request reconcile.Request) (reconcile.Result, error) {
	access, err := find[v1alpha1.CheckpointAccess](ctx, r.cached, request.Namespace, request.Name)
	if access == nil || access.DeletionTimestamp != nil {
		return conclude(0, err)
	}
	err = r.provide(ctx, access)
	ready, recheck := plan.Condition(v1alpha1.ConditionReady, true, "Issued", "Mount the Secret %s in the guest.", access.Status.Secret), secretRecheck
	if reason := call.Reason(err); reason != "" {
		ready, recheck = plan.Condition(v1alpha1.ConditionReady, false, reason, "%s", err), accessRecheck
	} else if err != nil {
		return conclude(0, err)
	}
	before := access.DeepCopy()
	setConditions(access, &access.Status.Conditions, ready)
	if err := r.storeConditions(ctx, before, access, before.Status.Conditions, access.Status.Conditions); err != nil {
		return conclude(0, client.IgnoreNotFound(err))
	}
	return conclude(recheck, nil)
}

// provide makes the Secret, with a new token, unless it exists.
func (r accessReconciler) provide(ctx context.Context, access *v1alpha1.CheckpointAccess) error {
	authority, err := r.portalAuthority(ctx)
	if err != nil {
		return err
	}
	url, token := r.Portal.url()+portal.GuestPath(access), rand.Text()
	secret, portalHash := guestSecret(access, url, token, authority), transfer.HashToken(url+authority)
	switch err := r.live.Create(ctx, secret.DeepCopy(), client.DryRunAll); {
	case apierrors.IsAlreadyExists(err) && access.Status.TokenHash == "":
		return call.Refuse("SecretExists", "The Secret %s was not made for this object: delete it, or give this object another name.", secret.Name)
	case apierrors.IsAlreadyExists(err) && access.Status.PortalHash != portalHash:
		return call.Refuse("SecretOutdated", "The portal's URL or authority has changed: delete the Secret %s to get a new one.", secret.Name)
	case apierrors.IsAlreadyExists(err):
		return nil
	case apierrors.IsForbidden(err) && access.Status.TokenHash != "":
		// Admission comes first, so a quota that this very Secret has filled hides it.
		return nil
	case apierrors.IsForbidden(err):
		return call.Refuse("SecretRefused", "%.1000s", err)
	case err != nil:
		return err
	}
	// The hash goes first. If the Secret then is not made, the next turn starts afresh.
	before := access.DeepCopy()
	access.Status.Secret, access.Status.TokenHash, access.Status.PortalHash = secret.Name, transfer.HashToken(token), portalHash
	if err := kubeapi.PatchStatus(ctx, r.live, before, access); err != nil {
		return err
	}
	if err := r.live.Create(ctx, secret); err != nil {
		return fmt.Errorf("create the Secret: %w", err)
	}
	r.events.Eventf(access, nil, corev1.EventTypeNormal, "TokenIssued", "Issue", "The Secret %s has a new token, and no earlier one works.", secret.Name)
	return nil
}

func guestSecret(access *v1alpha1.CheckpointAccess, url, token, authority string) *corev1.Secret {
	owner := metav1.OwnerReference{APIVersion: v1alpha1.GroupVersion.String(), Kind: "CheckpointAccess", Name: access.Name, UID: access.UID, Controller: new(true)}
	// fail keeps the text of a refusal that is tried again out of the answer.
	curlrc := fmt.Sprintf("url = %q\nheader = %q\nsilent\nshow-error\nfail\nretry = 10\nretry-connrefused\n", url, "Authorization: Bearer "+token)
	return &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Namespace: access.Namespace, Name: access.Name + "-checkpoint", OwnerReferences: []metav1.OwnerReference{owner}},
		StringData: map[string]string{"url": url, "token": token, "ca.crt": authority, "curlrc": curlrc},
	}
}
