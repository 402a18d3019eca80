// Package kubeapi is what the controller, the agents and the CLI must agree on
// to share the API server: how to connect, how to write a status without
// harming another writer's fields, and the names and stages of their objects.
package kubeapi

import (
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/rest"
	kubevirtv1 "kubevirt.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/godwit-storage/godwit/api/v1alpha1"
)

// StorageProfileKind is CDI's, which Godwit handles unstructured.
var StorageProfileKind = schema.GroupVersionKind{Group: "cdi.kubevirt.io", Version: "v1beta1", Kind: "StorageProfile"}

// These are only looked for, on behalf of a VM that another site offers.
var (
	NetworkKind         = schema.GroupVersionKind{Group: "k8s.cni.cncf.io", Version: "v1", Kind: "NetworkAttachmentDefinition"}
	PriorityClassKind   = schema.GroupVersionKind{Group: "scheduling.k8s.io", Version: "v1", Kind: "PriorityClass"}
	InstancetypeVersion = schema.GroupVersion{Group: "instancetype.kubevirt.io", Version: "v1beta1"}
)

// NewScheme returns the kinds that Godwit reads or writes.
func NewScheme() *runtime.Scheme {
	scheme := runtime.NewScheme()
	utilruntime.Must(corev1.AddToScheme(scheme))
	utilruntime.Must(coordinationv1.AddToScheme(scheme))
	utilruntime.Must(policyv1.AddToScheme(scheme))
	utilruntime.Must(storagev1.AddToScheme(scheme))
	utilruntime.Must(kubevirtv1.AddToScheme(scheme))
	utilruntime.Must(v1alpha1.AddToScheme(scheme))
	return scheme
}

// NewMapper maps those kinds to resources without discovery, which would fail
// or remember wrong answers while the API server is down or starting.
func NewMapper() meta.RESTMapper {
	mapper := meta.NewDefaultRESTMapper(nil)
	mapper.Add(v1alpha1.GroupVersion.WithKind("ReplicatedVolume"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CheckpointAccess"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("ImageTransfer"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("RemoteSite"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("RetainedVolume"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("StorageNode"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeTombstone"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeCheckpoint"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CheckpointRepository"), meta.RESTScopeRoot)
	mapper.Add(v1alpha1.GroupVersion.WithKind("CheckpointSchedule"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeRestore"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("VolumeVerification"), meta.RESTScopeNamespace)
	mapper.Add(v1alpha1.GroupVersion.WithKind("WANMigration"), meta.RESTScopeNamespace)
	mapper.Add(coordinationv1.SchemeGroupVersion.WithKind("Lease"), meta.RESTScopeNamespace)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Namespace"), meta.RESTScopeRoot)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Node"), meta.RESTScopeRoot)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Secret"), meta.RESTScopeNamespace)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("PersistentVolume"), meta.RESTScopeRoot)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("PersistentVolumeClaim"), meta.RESTScopeNamespace)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("Pod"), meta.RESTScopeNamespace)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("ServiceAccount"), meta.RESTScopeNamespace)
	mapper.Add(policyv1.SchemeGroupVersion.WithKind("PodDisruptionBudget"), meta.RESTScopeNamespace)
	// A cache that is limited to a namespace looks up the kind of the list.
	mapper.Add(policyv1.SchemeGroupVersion.WithKind("PodDisruptionBudgetList"), meta.RESTScopeNamespace)
	mapper.Add(storagev1.SchemeGroupVersion.WithKind("StorageClass"), meta.RESTScopeRoot)
	mapper.Add(kubevirtv1.VirtualMachineGroupVersionKind, meta.RESTScopeNamespace)
	mapper.Add(kubevirtv1.VirtualMachineInstanceGroupVersionKind, meta.RESTScopeNamespace)
	mapper.Add(StorageProfileKind, meta.RESTScopeRoot)
	mapper.Add(corev1.SchemeGroupVersion.WithKind("ConfigMap"), meta.RESTScopeNamespace)
	mapper.Add(PriorityClassKind, meta.RESTScopeRoot)
	for _, noun := range []string{"Instancetype", "Preference"} {
		mapper.Add(InstancetypeVersion.WithKind("VirtualMachine"+noun), meta.RESTScopeNamespace)
		mapper.Add(InstancetypeVersion.WithKind("VirtualMachineCluster"+noun), meta.RESTScopeRoot)
	}
	networks := NetworkKind.GroupVersion()
	mapper.AddSpecific(NetworkKind, networks.WithResource("network-attachment-definitions"), networks.WithResource("network-attachment-definition"), meta.RESTScopeNamespace)
	return mapper
}

// NewClient returns a client with no cache. It does not contact the server.
func NewClient(config *rest.Config) (client.WithWatch, error) {
	return client.NewWithWatch(config, client.Options{Scheme: NewScheme(), Mapper: NewMapper()})
}
