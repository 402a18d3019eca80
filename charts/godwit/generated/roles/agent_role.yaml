---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: godwit-agent
rules:
- apiGroups:
  - ""
  resources:
  - nodes
  verbs:
  - get
- apiGroups:
  - ""
  resources:
  - persistentvolumes
  verbs:
  - list
- apiGroups:
  - ""
  resources:
  - pods
  verbs:
  - get
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - replicatedvolumes
  - volumetombstones
  verbs:
  - get
  - list
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - replicatedvolumes/status
  - storagenodes/status
  - volumetombstones/status
  verbs:
  - patch
- apiGroups:
  - storage.godwit.io
  resources:
  - storagenodes
  verbs:
  - create
  - get
  - list
  - watch
- apiGroups:
  - storage.godwit.io
  resources:
  - volumecheckpoints
  verbs:
  - list
  - watch
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: godwit-agent
  namespace: godwit-system
rules:
- apiGroups:
  - ""
  resourceNames:
  - godwit-endpoints
  resources:
  - secrets
  verbs:
  - list
  - watch
- apiGroups:
  - coordination.k8s.io
  resources:
  - leases
  verbs:
  - create
  - patch
