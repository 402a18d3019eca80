// Package v1alpha1 holds the types of the storage.godwit.io/v1alpha1 API.
//
// +kubebuilder:object:generate=true
// +groupName=storage.godwit.io
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion names this API.
var GroupVersion = schema.GroupVersion{Group: "storage.godwit.io", Version: "v1alpha1"}

// AddToScheme registers this API's kinds.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&CheckpointAccess{}, &CheckpointAccessList{},
		&CheckpointRepository{}, &CheckpointRepositoryList{},
		&CheckpointSchedule{}, &CheckpointScheduleList{},
		&ImageTransfer{}, &ImageTransferList{},
		&RemoteSite{}, &RemoteSiteList{},
		&ReplicatedVolume{}, &ReplicatedVolumeList{},
		&RetainedVolume{}, &RetainedVolumeList{},
		&StorageNode{}, &StorageNodeList{},
		&VolumeCheckpoint{}, &VolumeCheckpointList{},
		&VolumeRestore{}, &VolumeRestoreList{},
		&VolumeTombstone{}, &VolumeTombstoneList{},
		&VolumeVerification{}, &VolumeVerificationList{},
		&WANMigration{}, &WANMigrationList{},
	)
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}
