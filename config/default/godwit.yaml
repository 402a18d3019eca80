# Generated from charts/godwit by "make generate". Do not edit.
---
# Source: godwit/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: godwit-agent
  namespace: godwit-system

---
# Source: godwit/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: godwit-controller
  namespace: godwit-system

---
# Source: godwit/templates/storageclass.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "godwit"
provisioner: csi.godwit.io
reclaimPolicy: Delete
allowVolumeExpansion: true
volumeBindingMode: Immediate
parameters:
  replicas: "2"
  minReplicas: "1"
  followVM: "Primary"
  csi.storage.k8s.io/fstype: ext4

---
# Source: godwit/templates/rbac.yaml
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
# Source: godwit/templates/rbac.yaml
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
# Source: godwit/templates/sidecar-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: godwit-sidecars
rules:
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [list, watch, create, update, patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses, csinodes, volumeattributesclasses]
    verbs: [get, list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [get, list, watch, update]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list]

---
# Source: godwit/templates/snapshotter-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: godwit-snapshotter
rules:
  - apiGroups: [""]
    resources: [events]
    verbs: [list, watch, create, update, patch]
  - apiGroups: [snapshot.storage.k8s.io, groupsnapshot.storage.k8s.io]
    resources: [volumesnapshotclasses, volumegroupsnapshotclasses]
    verbs: [get, list, watch]
  - apiGroups: [snapshot.storage.k8s.io, groupsnapshot.storage.k8s.io]
    resources: [volumesnapshotcontents, volumegroupsnapshotcontents]
    verbs: [get, list, watch, update, patch]
  - apiGroups: [snapshot.storage.k8s.io, groupsnapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status, volumegroupsnapshotcontents/status]
    verbs: [update, patch]

---
# Source: godwit/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-agent
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: godwit-agent}
subjects:
  - {kind: ServiceAccount, name: godwit-agent, namespace: godwit-system}

---
# Source: godwit/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: godwit-controller}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/sidecar-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-sidecars
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: godwit-sidecars}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/snapshotter-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: godwit-snapshotter
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: godwit-snapshotter}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/portal.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: godwit-portal-proxy
  namespace: godwit-system
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["https:godwit-portal:https"]
    verbs: [get, create, update]

---
# Source: godwit/templates/rbac.yaml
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

---
# Source: godwit/templates/rbac.yaml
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

---
# Source: godwit/templates/sidecar-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: godwit-sidecars
  namespace: godwit-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]

---
# Source: godwit/templates/snapshotter-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: godwit-snapshotter
  namespace: godwit-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]

---
# Source: godwit/templates/portal.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-portal-proxy
  namespace: godwit-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: godwit-portal-proxy}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}

---
# Source: godwit/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-agent
  namespace: godwit-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: godwit-agent}
subjects:
  - {kind: ServiceAccount, name: godwit-agent, namespace: godwit-system}

---
# Source: godwit/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-controller
  namespace: godwit-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: godwit-controller}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/sidecar-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-sidecars
  namespace: godwit-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: godwit-sidecars}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/snapshotter-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: godwit-snapshotter
  namespace: godwit-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: godwit-snapshotter}
subjects:
  - {kind: ServiceAccount, name: godwit-controller, namespace: godwit-system}

---
# Source: godwit/templates/portal.yaml
apiVersion: v1
kind: Service
metadata:
  name: godwit-portal
  namespace: godwit-system
  labels:
    app.kubernetes.io/name: godwit
    app.kubernetes.io/component: controller
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: godwit
    app.kubernetes.io/component: controller
  ports:
    - {name: https, port: 443, targetPort: portal}

---
# Source: godwit/templates/agent.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: godwit-agent
  namespace: godwit-system
  labels:
    app.kubernetes.io/name: godwit
    app.kubernetes.io/component: agent
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: godwit
      app.kubernetes.io/component: agent
  # An agent is ready once its copies are level, and only then does the next one stop.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: godwit
        app.kubernetes.io/component: agent
    spec:
      serviceAccountName: godwit-agent
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      hostNetwork: true
      # Time to finish CSI calls, wait for a restarting keeper, and hand over.
      terminationGracePeriodSeconds: 60
      containers:
        - name: agent
          image: "localhost/godwit:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - agent
            - --namespace=godwit-system
            - --node=$(NODE_NAME)
            - --listen=[$(NODE_IP)]:7420
            - --health-probe-bind-address=[$(NODE_IP)]:7421
            - --data-dir=/var/lib/godwit
            - --kubelet-dir=/var/lib/kubelet
            - --run-dir=/run/godwit
            - --nbd-socket=/run/godwit/nbd.sock
            - --front-end=auto
            - --catch-up-rate=400Mi
            - --upload-rate=12Mi
            - --scrub-interval=168h
            - --scrub-rate=64Mi
            - --map-cache=128Mi
            - --log-level=info
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODE_IP
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
          ports:
            - {name: peers, containerPort: 7420}
            - {name: health, containerPort: 7421}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {"requests":{"cpu":"250m","memory":"512Mi"}}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0}
          # The default would leave a file in the host's /dev.
          terminationMessagePath: /termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: dev, mountPath: /dev}
            - {name: data, mountPath: "/var/lib/godwit"}
            - {name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional}
            - {name: run, mountPath: "/run/godwit", mountPropagation: Bidirectional}
      volumes:
        - {name: dev, hostPath: {path: /dev, type: Directory}}
        - {name: data, hostPath: {path: "/var/lib/godwit", type: DirectoryOrCreate}}
        - {name: kubelet, hostPath: {path: "/var/lib/kubelet", type: Directory}}
        - {name: run, hostPath: {path: "/run/godwit", type: DirectoryOrCreate}}

---
# Source: godwit/templates/keeper.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: godwit-keeper
  namespace: godwit-system
  labels:
    app.kubernetes.io/name: godwit
    app.kubernetes.io/component: keeper
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: godwit
      app.kubernetes.io/component: keeper
  # A node's FUSE devices live as long as its keeper or its agent does, so an
  # upgrade must not restart both.
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels:
        app.kubernetes.io/name: godwit
        app.kubernetes.io/component: keeper
    spec:
      automountServiceAccountToken: false
      priorityClassName: "system-node-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      # Older kernels show the nbd driver to no other network namespace.
      hostNetwork: true
      containers:
        - name: keeper
          image: "localhost/godwit:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - keeper
            - --run-dir=/run/godwit
          resources: {"requests":{"cpu":"5m","memory":"32Mi"}}
          # It mounts, syncs, grows and removes devices for the agent.
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0}
          # The default would leave a file in the host's /dev.
          terminationMessagePath: /termination-log
          volumeMounts:
            - {name: dev, mountPath: /dev}
            - {name: kubelet, mountPath: "/var/lib/kubelet", mountPropagation: Bidirectional}
            - {name: run, mountPath: "/run/godwit", mountPropagation: Bidirectional}
      volumes:
        - {name: dev, hostPath: {path: /dev, type: Directory}}
        - {name: kubelet, hostPath: {path: "/var/lib/kubelet", type: Directory}}
        - {name: run, hostPath: {path: "/run/godwit", type: DirectoryOrCreate}}

---
# Source: godwit/templates/controller.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: godwit-controller
  namespace: godwit-system
  labels:
    app.kubernetes.io/name: godwit
    app.kubernetes.io/component: controller
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: godwit
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: godwit
        app.kubernetes.io/component: controller
    spec:
      serviceAccountName: godwit-controller
      priorityClassName: "system-cluster-critical"
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: []
      # A lost node's workloads move only while a controller runs on another.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: godwit
              app.kubernetes.io/component: controller
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532}
      containers:
        - name: controller
          image: "localhost/godwit:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - controller
            - --namespace=godwit-system
            - --image=$(IMAGE)
            - --csi-socket=/csi/csi.sock
            - --replace-after=5m
            - --overcommit-percent=0
            - --space-warning-percent=80
            - --metrics-bind-address=:8080
            - --health-probe-bind-address=:8081
            - --portal-bind-address=:8443
            - --portal-service=godwit-portal
            - --portal-url=https://godwit-portal.godwit-system.svc
            - --log-level=info
          env:
            - {name: IMAGE, value: "localhost/godwit:0.1.0"}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: health, containerPort: 8081}
            - {name: portal, containerPort: 8443}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {"requests":{"cpu":"50m","memory":"512Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        - name: provisioner
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.3.0"
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # The volume is made in its claim's namespace.
            - --extra-create-metadata
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        - name: resizer
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.2.1"
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # Volumes grow online, so there is no need to watch every pod.
            - --handle-volume-inuse-error=false
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        - name: snapshotter
          image: "registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0"
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # It learns that an upload has ended only by asking again.
            - --retry-interval-max=15s
          resources: {"requests":{"cpu":"10m","memory":"32Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: csi, mountPath: /csi}
      volumes:
        - {name: csi, emptyDir: {}}

---
# Source: godwit/templates/csidriver.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.godwit.io
spec:
  attachRequired: false
  podInfoOnMount: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
