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
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=pods,verbs=get;create;delete
// +kubebuilder:rbac:groups=policy,namespace=godwit-system,resources=poddisruptionbudgets,verbs=list;watch;create;delete
// +kubebuilder:rbac:groups="",namespace=godwit-system,resources=serviceaccounts,resourceNames=godwit-controller,verbs=get

const (
	// guardLabel ties a guard's budget to its pod.
	guardLabel = "storage.godwit.io/guard"
	// guardAnnotation holds the guarded node's name, which may be too long for a label.
	guardAnnotation = "storage.godwit.io/guarded-node"
	// guardOwner is a service account, which goes when Godwit is uninstalled. Guards
	// that outlived the controller would block every drain.
	guardOwner = "godwit-controller"
	// guardPause keeps guards from churning: a failed one is replaced, and one is
	// named after a degraded volume, only after this long.
	guardPause = 10 * time.Second
)

// guardSet holds a node's guards: one, or two while one replaces the other. A
// guard is a pod and a budget of the same name.
type guardSet struct {
	pods    []corev1.Pod
	budgets []policyv1.PodDisruptionBudget
}

func (g guardSet) empty() bool { return len(g.pods)+len(g.budgets) == 0 }

// split separates the guard of this name from the rest.
func (g guardSet) split(name string) (named, rest guardSet) {
	side := map[bool]*guardSet{true: &named, false: &rest}
	for _, pod := range g.pods {
		s := side[pod.Name == name]
		s.pods = append(s.pods, pod)
	}
	for _, budget := range g.budgets {
		s := side[budget.Name == name]
		s.budgets = append(s.budgets, budget)
	}
	return named, rest
}

// guardedBy returns the node of a guard's pod or budget, and is empty for any other object.
func (t *term) guardedBy(object client.Object) string {
	if object.GetNamespace() != t.Namespace {
		return ""
	}
	return object.GetAnnotations()[guardAnnotation]
}

func (t *term) guardsOn(ctx context.Context, node string) (guardSet, error) {
	var pods corev1.PodList
	var budgets policyv1.PodDisruptionBudgetList
	for _, list := range []client.ObjectList{&pods, &budgets} {
		if err := t.cached.List(ctx, list, client.InNamespace(t.Namespace), client.UnsafeDisableDeepCopy); err != nil {
			return guardSet{}, err
		}
	}
	return guardSet{
		pods:    slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool { return t.guardedBy(&pod) != node }),
		budgets: slices.DeleteFunc(budgets.Items, func(budget policyv1.PodDisruptionBudget) bool { return t.guardedBy(&budget) != node }),
	}, nil
}

// guard keeps a working guard on the node.
func (r drainReconciler) guard(ctx context.Context, d drain, guards guardSet) (recheck time.Duration, err error) {
	name, recheck := r.guardName(d, guards, time.Now())
	if d.cordoned() && len(guards.pods) > 0 {
		// A drain under way knows only the pods that it listed, so they stay.
		for _, pod := range guards.pods {
			own, _ := guards.split(pod.Name)
			pause, err := r.mend(ctx, d.node.Name, pod.Name, own)
			if err != nil {
				return 0, err
			}
			recheck = sooner(recheck, pause)
		}
		return recheck, nil
	}
	own, others := guards.split(name)
	pause, err := r.mend(ctx, d.node.Name, name, own)
	if err != nil || others.empty() || len(own.pods) == 0 || len(own.budgets) == 0 || own.pods[0].Status.Phase != corev1.PodRunning {
		// Eviction ignores the budget of a pod that is pending.
		return sooner(recheck, pause), err
	}
	// If the new guard runs and the node is still not cordoned, any drain will list it.
	if err := r.confirm(ctx, &own.pods[0]); err != nil {
		return 0, err
	}
	node, err := find[corev1.Node](ctx, r.live, "", d.node.Name)
	if node == nil || node.Spec.Unschedulable {
		return 0, err
	}
	return recheck, r.dismiss(ctx, others)
}

// guardName names a volume with a last copy on the node, if there is one: the
// pod's name is all that kubectl prints when an eviction is refused.
func (r drainReconciler) guardName(d drain, guards guardSet, now time.Time) (name string, recheck time.Duration) {
	// The image is in the name so that an upgrade replaces the guards.
	sum := sha256.Sum256([]byte(d.node.Name + " " + r.Image))
	nameOf := func(stem string) string {
		return fmt.Sprintf("godwit-%.200s-%x", strings.ReplaceAll(stem, ".", "-"), sum[:4])
	}
	for _, v := range d.last {
		name := nameOf("last-copy-of-" + v.Namespace + "-" + v.Name)
		existing, _ := guards.split(name)
		degraded := meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionDegraded)
		if !existing.empty() || degraded == nil || degraded.Status == metav1.ConditionFalse {
			return name, recheck
		}
		settling := degraded.LastTransitionTime.Add(guardPause).Sub(now)
		if settling <= 0 {
			return name, recheck
		}
		recheck = sooner(recheck, settling)
	}
	return nameOf("guard-" + d.node.Name), recheck
}

// mend makes what one guard lacks, the budget first, and clears away a pod that has failed.
func (r drainReconciler) mend(ctx context.Context, node, name string, own guardSet) (recheck time.Duration, err error) {
	if len(own.budgets) > 0 && len(own.pods) > 0 {
		pod := &own.pods[0]
		if !podEnded(pod) {
			return 0, nil
		}
		if pause := time.Until(pod.CreationTimestamp.Add(guardPause)); pause > 0 {
			return pause, nil
		}
		return 0, r.remove(ctx, pod)
	}
	var owner corev1.ServiceAccount
	if err := r.live.Get(ctx, client.ObjectKey{Namespace: r.Namespace, Name: guardOwner}, &owner); err != nil {
		return 0, fmt.Errorf("find the owner of drain guards: %w", err)
	}
	metadata := metav1.ObjectMeta{
		Namespace: r.Namespace, Name: name, Labels: managedLabels(), Annotations: map[string]string{guardAnnotation: node},
		// A drain wants --force for a pod that has no controller.
		OwnerReferences: []metav1.OwnerReference{{APIVersion: "v1", Kind: "ServiceAccount", Name: owner.Name, UID: owner.UID, Controller: new(true)}},
	}
	metadata.Labels[guardLabel] = fmt.Sprintf("%x", sha256.Sum224([]byte(name)))
	if len(own.budgets) == 0 {
		return 0, r.live.Create(ctx, newGuardBudget(metadata))
	}
	return 0, r.live.Create(ctx, newGuardPod(metadata, node, r.Image))
}

func (r drainReconciler) dismiss(ctx context.Context, guards guardSet) error {
	for i := range guards.pods {
		if err := r.live.Delete(ctx, &guards.pods[i]); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	for i := range guards.budgets {
		if err := r.live.Delete(ctx, &guards.budgets[i]); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	return nil
}

func newGuardBudget(metadata metav1.ObjectMeta) *policyv1.PodDisruptionBudget {
	return &policyv1.PodDisruptionBudget{ObjectMeta: metadata, Spec: policyv1.PodDisruptionBudgetSpec{
		MinAvailable: new(intstr.FromInt32(1)),
		Selector:     &metav1.LabelSelector{MatchLabels: map[string]string{guardLabel: metadata.Labels[guardLabel]}},
	}}
}

func newGuardPod(metadata metav1.ObjectMeta, node, image string) *corev1.Pod {
	return &corev1.Pod{ObjectMeta: metadata, Spec: corev1.PodSpec{
		NodeName:                     node,
		Tolerations:                  []corev1.Toleration{{Operator: corev1.TolerationOpExists}},
		AutomountServiceAccountToken: new(false),
		EnableServiceLinks:           new(false),
		// It has nothing to finish, and a drain waits until it is gone.
		TerminationGracePeriodSeconds: new(int64(0)),
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot: new(true), RunAsUser: new(int64(65532)), RunAsGroup: new(int64(65532)),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Containers: []corev1.Container{{
			Name: "guard", Image: image, ImagePullPolicy: corev1.PullIfNotPresent, Args: []string{"wait"},
			Resources: corev1.ResourceRequirements{
				Requests: corev1.ResourceList{corev1.ResourceCPU: resource.MustParse("1m"), corev1.ResourceMemory: resource.MustParse("16Mi")},
				Limits:   corev1.ResourceList{corev1.ResourceMemory: resource.MustParse("128Mi")},
			},
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true),
				Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
		}},
	}}
}
