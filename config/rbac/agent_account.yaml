apiVersion: v1
kind: ServiceAccount
metadata:
  name: godwit-agent
  namespace: godwit-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-agent
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: godwit-agent
subjects:
  - kind: ServiceAccount
    name: godwit-agent
    namespace: godwit-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-agent
  namespace: godwit-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: godwit-agent
subjects:
  - kind: ServiceAccount
    name: godwit-agent
    namespace: godwit-system
