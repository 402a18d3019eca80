# Enough of the kinds that a VM can name to store them.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: network-attachment-definitions.k8s.cni.cncf.io}
spec:
  group: k8s.cni.cncf.io
  scope: Namespaced
  names: {kind: NetworkAttachmentDefinition, plural: network-attachment-definitions}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: virtualmachineclusterinstancetypes.instancetype.kubevirt.io}
spec:
  group: instancetype.kubevirt.io
  scope: Cluster
  names: {kind: VirtualMachineClusterInstancetype, plural: virtualmachineclusterinstancetypes}
  versions: [{name: v1beta1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: virtualmachinepreferences.instancetype.kubevirt.io}
spec:
  group: instancetype.kubevirt.io
  scope: Namespaced
  names: {kind: VirtualMachinePreference, plural: virtualmachinepreferences}
  versions: [{name: v1beta1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]
