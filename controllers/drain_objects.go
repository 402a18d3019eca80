package controllers

import (
	"crypto/sha256"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
)

const (
	// guardLabel ties a guard's pod to its budget.
	guardLabel = "storage.godwit.io/budget"
	// guardAnnotation holds the guarded node's name, which may be too long for a label.
	guardAnnotation = "storage.godwit.io/guarded-node"
	// sharedBudget covers the guards whose names begin with sharingPrefix.
	sharedBudget  = "godwit-guards"
	sharingPrefix = "godwit-guard-"
)

func sharesBudget(guard string) bool { return strings.HasPrefix(guard, sharingPrefix) }

func guardMetadata(namespace, name, node string) metav1.ObjectMeta {
	metadata := metav1.ObjectMeta{Namespace: namespace, Name: name, Labels: managedLabels()}
	if node != "" {
		metadata.Annotations = map[string]string{guardAnnotation: node}
	}
	budget := name
	if sharesBudget(name) {
		budget = sharedBudget
	}
	metadata.Labels[guardLabel] = fmt.Sprintf("%x", sha256.Sum224([]byte(budget)))
	return metadata
}

func newGuardBudget(namespace, name, node string, minAvailable int32) *policyv1.PodDisruptionBudget {
	metadata := guardMetadata(namespace, name, node)
	return &policyv1.PodDisruptionBudget{ObjectMeta: metadata, Spec: policyv1.PodDisruptionBudgetSpec{
		MinAvailable: new(intstr.FromInt32(minAvailable)),
		Selector:     &metav1.LabelSelector{MatchLabels: map[string]string{guardLabel: metadata.Labels[guardLabel]}},
	}}
}

func newGuardPod(namespace, name, node, image string) *corev1.Pod {
	return &corev1.Pod{ObjectMeta: guardMetadata(namespace, name, node), Spec: corev1.PodSpec{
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
