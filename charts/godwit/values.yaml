image:
  # No image is published: build one from the Dockerfile, and name it here.
  repository: localhost/godwit
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

logLevel: info

crds:
  # They are upgraded with the chart, and kept when it is uninstalled.
  install: true

# Where the agent and the keeper run. A pod can use a volume only on these nodes.
nodes:
  selector: {}
  tolerations: []
  priorityClassName: system-node-critical
  # The kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  # Holds the copies. Changing it later leaves them behind.
  dataDir: /var/lib/godwit
  # Holds sockets and the state of devices. A reboot must empty it.
  runDir: /run/godwit

agent:
  # Both ports are on the node's own address.
  port: 7420
  healthPort: 7421
  # auto, nbd or fuse.
  frontEnd: auto
  # The most space to use on each node, such as 500Gi. Empty means the whole file system.
  capacity: ""
  # The most to send each second to copies that are behind. "0" means no limit.
  catchUpRate: 400Mi
  # The most to read each second for checkpoints of volumes that are being written; 0 for no limit.
  uploadRate: 12Mi
  # How often each copy is read and checked. "0" means never.
  scrubInterval: 168h
  # The most that scrubs and verifications read each second. "0" means no limit.
  scrubRate: 64Mi
  mapCache: 128Mi
  extraArgs: []
  # There are no limits, because throttling or killing an agent stalls its node's volumes.
  resources:
    requests: {cpu: 250m, memory: 512Mi}

keeper:
  # A full image name. Empty means the same image as the rest.
  image: ""
  resources:
    requests: {cpu: 5m, memory: 32Mi}

controller:
  replicas: 2
  # How long a node may be away before its copies are replaced.
  replaceAfter: 5m
  # The share of a pool that its volumes' sizes may add up to. 0 is no limit. A StorageNode can set its own.
  overcommitPercent: 0
  # How full a pool is when it is reported as filling. A StorageNode can set its own.
  spaceWarningPercent: 80
  extraArgs: []
  nodeSelector: {}
  tolerations: []
  priorityClassName: system-cluster-critical
  # Enough for 1 TiB of checkpoints in the largest namespace. Add 360Mi for each further TiB.
  resources:
    requests: {cpu: 50m, memory: 512Mi}

# The controllers' HTTPS port for guests' checkpoint calls, godwit export and godwit import.
portal:
  enabled: true
  # https://HOST or https://HOST:PORT, for guests that cannot reach or resolve the
  # Service. Empty means https://godwit-portal.NAMESPACE.svc.
  url: ""
  serviceType: ClusterIP
  # Lets every signed-in user reach the portal through the API server. It still takes a token.
  proxyForAll: true

# The one TLS port at which paired clusters reach this one, served by every controller.
gateway:
  enabled: false
  service:
    # LoadBalancer, NodePort or ClusterIP. Whatever is in front must pass TLS through.
    type: LoadBalancer
    port: 7430
    # 0 lets Kubernetes choose.
    nodePort: 0
    annotations: {}
    # CIDRs that may reach a LoadBalancer. Empty means any.
    sourceRanges: []

# The upstream CSI sidecars, which create and grow the volumes of a StorageClass's
# claims. ReplicatedVolumes that are applied by hand need neither.
sidecars:
  enabled: true
  provisionerImage: registry.k8s.io/sig-storage/csi-provisioner:v6.3.0
  resizerImage: registry.k8s.io/sig-storage/csi-resizer:v2.2.1
  resources:
    requests: {cpu: 10m, memory: 32Mi}

# The upstream sidecar that takes VolumeSnapshots. It waits until the cluster has
# the snapshot CRDs. VolumeCheckpoints need neither. Its resources are the sidecars'.
snapshots:
  enabled: true
  image: registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0
  # A VolumeSnapshotClass and a VolumeGroupSnapshotClass, each if the cluster has its CRD.
  class:
    create: true
    name: godwit
    default: false
    deletionPolicy: Delete
    # The CheckpointRepository that stores the snapshots.
    repository: default
  # Tells backup tools which blocks have changed. It needs the SnapshotMetadataService CRD.
  metadata:
    enabled: false
    image: registry.k8s.io/sig-storage/csi-snapshot-metadata:v1.0.0

storageClass:
  create: true
  name: godwit
  default: false
  # Kubernetes refuses to change the rest in a class that exists.
  reclaimPolicy: Delete
  replicas: 2
  minReplicas: 1
  # What moves to the node of the VM that uses a volume: None, Primary or Replica.
  followVM: Primary
  fsType: ext4

# For Prometheus and Grafana. The pods serve /metrics whether or not this is enabled.
monitoring:
  enabled: false
  # These two are made only if the cluster has the Prometheus Operator's CRDs.
  serviceMonitors:
    enabled: true
    # What your Prometheus selects them by, such as {release: kube-prometheus-stack}.
    labels: {}
    # Empty means Prometheus's own. The alerts need a minute or less.
    interval: ""
  alerts:
    enabled: true
    labels: {}
    # Where you publish docs/runbooks.md. Empty leaves that path in the alerts.
    runbookURL: ""
    # Names of alerts to leave out.
    disabled: []
  # ConfigMaps for Grafana's sidecar.
  dashboards:
    enabled: true
    # Empty means the release's.
    namespace: ""
    labels: {grafana_dashboard: "1"}
    annotations: {}
