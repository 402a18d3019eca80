package controllers

import (
	"context"
	"errors"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/kubeapi"
)

// The cache's indexes.
const (
	// byData finds volumes and PersistentVolumes by volume ID.
	byData = "data"
	// byClaim finds VMs and their instances by the name of a claim that they use.
	byClaim = "claim"
)

func cacheOptions(namespace string) cache.Options {
	own := map[string]cache.Config{namespace: {}}
	return cache.Options{
		DefaultTransform: cache.TransformStripManagedFields(),
		NewInformer:      newInformer,
		ByObject: map[client.Object]cache.ByObject{
			&coordinationv1.Lease{}:         {Namespaces: own},
			&corev1.Secret{}:                {Namespaces: own, Field: fields.OneTermEqualSelector("metadata.name", kubeapi.AuthoritySecret)},
			&policyv1.PodDisruptionBudget{}: {Namespaces: own},
			&corev1.Pod{}:                   {Transform: trimming(trimPod)},
		},
	}
}

func addIndexes(ctx context.Context, indexer client.FieldIndexer) error {
	return errors.Join(
		addIndex(ctx, indexer, &v1alpha1.ReplicatedVolume{}, byData, func(v *v1alpha1.ReplicatedVolume) []string { return []string{dataOf(v)} }),
		addIndex(ctx, indexer, &corev1.PersistentVolume{}, byData, func(pv *corev1.PersistentVolume) []string { return []string{handleOf(pv)} }),
		addIndex(ctx, indexer, &kubevirtv1.VirtualMachine{}, byClaim, machineClaims),
		addIndex(ctx, indexer, &kubevirtv1.VirtualMachineInstance{}, byClaim, instanceClaims))
}

func addIndex[T client.Object](ctx context.Context, indexer client.FieldIndexer, kind T, name string, keys func(T) []string) error {
	return indexer.IndexField(ctx, kind, name, func(object client.Object) []string {
		typed, _ := object.(T)
		return keys(typed)
	})
}

// find returns nil for an object that does not exist.
func find[T any, P interface {
	*T
	client.Object
}](ctx context.Context, reader client.Reader, namespace, name string) (P, error) {
	object := P(new(T))
	if err := reader.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, object); err != nil {
		return nil, client.IgnoreNotFound(err)
	}
	return object, nil
}

func trimming[T any](trim func(T) T) func(any) (any, error) {
	return func(object any) (any, error) {
		if typed, ok := object.(T); ok {
			return trim(typed), nil
		}
		return object, nil
	}
}

// trimPod keeps the little that reconcilers read, since every pod of the cluster
// is in the cache. Never write a cached pod back.
func trimPod(pod *corev1.Pod) *corev1.Pod {
	trimmed := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: pod.Namespace, Name: pod.Name, UID: pod.UID, ResourceVersion: pod.ResourceVersion,
			CreationTimestamp: pod.CreationTimestamp, DeletionTimestamp: pod.DeletionTimestamp,
			DeletionGracePeriodSeconds: pod.DeletionGracePeriodSeconds, OwnerReferences: pod.OwnerReferences,
		},
		Spec:   corev1.PodSpec{NodeName: pod.Spec.NodeName},
		Status: corev1.PodStatus{Phase: pod.Status.Phase},
	}
	if node := pod.Annotations[guardAnnotation]; node != "" {
		trimmed.Annotations = map[string]string{guardAnnotation: node}
	}
	for _, claim := range podClaims(pod) {
		source := corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim}}
		trimmed.Spec.Volumes = append(trimmed.Spec.Volumes, corev1.Volume{VolumeSource: source})
	}
	return trimmed
}
