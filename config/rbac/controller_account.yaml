apiVersion: v1
kind: ServiceAccount
metadata:
  name: godwit-controller
  namespace: godwit-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: godwit-controller
subjects:
  - kind: ServiceAccount
    name: godwit-controller
    namespace: godwit-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-controller
  namespace: godwit-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: godwit-controller
subjects:
  - kind: ServiceAccount
    name: godwit-controller
    namespace: godwit-system
