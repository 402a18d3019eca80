package kube

// The CSI node service runs under the agent's account. It reads the pods that hold
// volumes, and lists PersistentVolumes when a pod asks for another namespace's.

// +kubebuilder:rbac:groups="",resources=pods,verbs=get;watch
// +kubebuilder:rbac:groups="",resources=persistentvolumes,verbs=list
