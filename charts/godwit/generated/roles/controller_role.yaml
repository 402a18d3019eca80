---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: godwit-controller
rules:
- apiGroups:
  - ""
  resources:
  - configmaps
  - serviceaccounts
  verbs:
  - get
- apiGroups:
  - ""
  resources:
  - namespaces
  - pods
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - ""
  resources:
  - nodes
  verbs:
  - list
  - watch
- apiGroups:
  - ""
  resources:
  - persistentvolumeclaims
  - persistentvolumes
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - ""
  resources:
  - persistentvolumeclaims/status
  verbs:
  - patch
- apiGroups:
  - ""
  resources:
  - secrets
  verbs:
  - create
- apiGroups:
  - cdi.kubevirt.io
  resources:
  - storageprofiles
  verbs:
  - list
  - patch
  - watch
- apiGroups:
  - events.k8s.io
  resources:
  - events
  verbs:
  - create
  - patch
- apiGroups:
  - instancetype.kubevirt.io
  resources:
  - virtualmachineclusterinstancetypes
  - virtualmachineclusterpreferences
  - virtualmachineinstancetypes
  - virtualmachinepreferences
  verbs:
  - get
- apiGroups:
  - k8s.cni.cncf.io
  resources:
  - network-attachment-definitions
  verbs:
  - get
- apiGroups:
  - kubevirt.io
  resources:
  - virtualmachineinstances
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - kubevirt.io
  resources:
  - virtualmachines
  verbs:
  - create
  - get
  - list
  - patch
  - watch
- apiGroups:
  - scheduling.k8s.io
  resources:
  - priorityclasses
  verbs:
  - get
- apiGroups:
  - storage.godwit.io
  resources:
  - checkpointaccesses
  - checkpointschedules
  - storagenodes
  - volumerestores
  - volumeverifications
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - checkpointaccesses/status
  - checkpointrepositories/status
  - checkpointschedules/status
  - imagetransfers/status
  - remotesites/status
  - replicatedvolumes/status
  - storagenodes/status
  - volumecheckpoints/status
  - volumerestores/status
  - volumeverifications/status
  - wanmigrations/status
  verbs:
  - patch
- apiGroups:
  - storage.godwit.io
  resources:
  - checkpointrepositories
  verbs:
  - create
  - get
  - list
  - patch
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - imagetransfers
  verbs:
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - remotesites
  - wanmigrations
  verbs:
  - get
  - list
  - patch
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - replicatedvolumes
  - retainedvolumes
  - volumecheckpoints
  verbs:
  - create
  - delete
  - get
  - list
  - patch
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - volumetombstones
  verbs:
  - create
  - delete
  - get
  - list
  - watch
- apiGroups:
  - storage.k8s.io
  resources:
  - storageclasses
  verbs:
  - list
  - watch
- apiGroups:
  - storage.k8s.io
  resourceNames:
  - godwit-manual
  resources:
  - storageclasses
  verbs:
  - create
  - patch
- apiGroups:
  - subresources.kubevirt.io
  resources:
  - virtualmachineinstances/freeze
  - virtualmachineinstances/unfreeze
  verbs:
  - update
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: godwit-controller
  namespace: godwit-system
rules:
- apiGroups:
  - ""
  resources:
  - pods
  verbs:
  - create
  - delete
- apiGroups:
  - ""
  resources:
  - secrets
  verbs:
  - create
  - get
- apiGroups:
  - ""
  resourceNames:
  - godwit-ca
  resources:
  - secrets
  verbs:
  - get
  - list
  - patch
  - watch
- apiGroups:
  - ""
  resourceNames:
  - godwit-endpoints
  resources:
  - secrets
  verbs:
  - patch
- apiGroups:
  - ""
  resourceNames:
  - godwit-controller
  resources:
  - serviceaccounts
  verbs:
  - get
- apiGroups:
  - coordination.k8s.io
  resources:
  - leases
  verbs:
  - create
  - get
  - list
  - update
  - watch
- apiGroups:
  - policy
  resources:
  - poddisruptionbudgets
  verbs:
  - create
  - delete
  - list
  - patch
  - watch
