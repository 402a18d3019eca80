package controllers

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/attachment"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=pods,verbs=create;delete
// +kubebuilder:rbac:groups=policy,namespace=godwit-system,resources=poddisruptionbudgets,verbs=list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=serviceaccounts,resourceNames=godwit-controller,verbs=get

const (
	// guardOwner is a service account, which goes when Godwit is uninstalled. Guards
	// that outlived the controller would block drains for ever.
	guardOwner = "godwit-controller"
	// guardPause keeps guards from churning: a failed one is replaced, and one is
	// named after a degraded volume, only after this long.
	guardPause = 10 * time.Second
	// closedBudget is a minAvailable that no number of guards reaches.
	closedBudget = 1_000_000
)

// guardSet holds a node's guards: one, or two while one replaces the other. A
// guard's own budget has its pod's name.
type guardSet struct {
	pods    []*corev1.Pod
	budgets []*policyv1.PodDisruptionBudget
}

func (g guardSet) empty() bool { return len(g.pods)+len(g.budgets) == 0 }

// sharing counts the pods under the shared budget.
func (g guardSet) sharing() (count int) {
	for _, pod := range g.pods {
		if sharesBudget(pod.Name) {
			count++
		}
	}
	return count
}

// split separates the guard of this name, either part of which may be nil, from the rest.
func (g guardSet) split(name string) (pod *corev1.Pod, budget *policyv1.PodDisruptionBudget, rest guardSet) {
	pod, rest.pods = takeNamed(g.pods, name)
	budget, rest.budgets = takeNamed(g.budgets, name)
	return pod, budget, rest
}

func takeNamed[T client.Object](objects []T, name string) (named T, rest []T) {
	i := slices.IndexFunc(objects, func(object T) bool { return object.GetName() == name })
	if i < 0 {
		return named, objects
	}
	return objects[i], slices.Concat(objects[:i], objects[i+1:])
}

// guard keeps a running guard on the node. joins says that the writes add a pod
// under the shared budget.
func (r drainReconciler) guard(d *drain, now time.Time) (writes []write, joins bool, recheck time.Duration) {
	name, recheck := r.guardName(d, now)
	pod, budget, rest := d.guards.split(name)
	if budget == nil && !sharesBudget(name) {
		writes = append(writes, r.createOwned(newGuardBudget(r.Namespace, name, d.name, 1)))
	}
	switch {
	case pod == nil:
		return append(writes, r.createOwned(newGuardPod(r.Namespace, name, d.name, r.Image))), sharesBudget(name), recheck
	case attachment.Finished(pod):
		if pause := pod.CreationTimestamp.Add(guardPause).Sub(now); pause > 0 {
			return writes, false, sooner(recheck, pause)
		}
		writes = append(writes, r.dismiss(guardSet{pods: []*corev1.Pod{pod}})...)
	case pod.Status.Phase == corev1.PodRunning && !d.cordoned():
		// On a cordoned node the others stay: a drain under way knows only the pods that it listed.
		writes = append(writes, r.dismiss(rest)...)
	}
	return writes, false, recheck
}

// guardName names a volume with a last copy on the node, if there is one: the
// pod's name is all that kubectl prints when an eviction is refused.
func (r drainReconciler) guardName(d *drain, now time.Time) (name string, recheck time.Duration) {
	// The image is in the name so that an upgrade replaces the guards.
	sum := sha256.Sum256([]byte(d.name + " " + r.Image))
	nameOf := func(prefix, stem string) string {
		return fmt.Sprintf("%s%.200s-%x", prefix, strings.ReplaceAll(stem, ".", "-"), sum[:4])
	}
	for _, v := range d.last {
		name := nameOf("godwit-last-copy-of-", v.Namespace+"-"+v.Name)
		pod, _, _ := d.guards.split(name)
		degraded := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionDegraded)
		if pod != nil || d.cordoned() || degraded == nil || degraded.Status == metav1.ConditionFalse {
			return name, recheck
		}
		settling := degraded.LastTransitionTime.Add(guardPause).Sub(now)
		if settling <= 0 {
			return name, recheck
		}
		recheck = sooner(recheck, settling)
	}
	return nameOf(sharingPrefix, d.name), recheck
}

// setSharedBudget closes the budget, or opens it for one of so many pods.
func (r drainReconciler) setSharedBudget(budget *policyv1.PodDisruptionBudget, closing bool, pods int) []write {
	minAvailable := int32(pods - 1)
	if closing {
		minAvailable = closedBudget
	}
	switch {
	case minAvailable < 0 && budget == nil:
		return nil
	case minAvailable < 0:
		return r.dismiss(guardSet{budgets: []*policyv1.PodDisruptionBudget{budget}})
	case budget == nil:
		return []write{r.createOwned(newGuardBudget(r.Namespace, sharedBudget, "", minAvailable))}
	case budget.Spec.MinAvailable != nil && *budget.Spec.MinAvailable == intstr.FromInt32(minAvailable):
		return nil
	}
	after := budget.DeepCopy()
	after.Spec.MinAvailable = new(intstr.FromInt32(minAvailable))
	return []write{func(ctx context.Context) error { return kubeapi.Patch(ctx, r.live, budget, after) }}
}

// createOwned gives the object a controller, without which a drain wants --force.
func (r drainReconciler) createOwned(object client.Object) write {
	return func(ctx context.Context) error {
		var owner corev1.ServiceAccount
		if err := r.live.Get(ctx, client.ObjectKey{Namespace: r.Namespace, Name: guardOwner}, &owner); err != nil {
			return fmt.Errorf("find the owner of drain guards: %w", err)
		}
		object.SetOwnerReferences([]metav1.OwnerReference{{APIVersion: "v1", Kind: "ServiceAccount", Name: owner.Name, UID: owner.UID, Controller: new(true)}})
		return r.live.Create(ctx, object)
	}
}

func (r drainReconciler) dismiss(guards guardSet) (writes []write) {
	remove := func(object client.Object) {
		if object.GetDeletionTimestamp() == nil {
			writes = append(writes, func(ctx context.Context) error { return client.IgnoreNotFound(r.live.Delete(ctx, object)) })
		}
	}
	for _, pod := range guards.pods {
		remove(pod)
	}
	for _, budget := range guards.budgets {
		remove(budget)
	}
	return writes
}
