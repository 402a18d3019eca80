apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata: {name: restored, namespace: team}
spec:
  claim: {accessMode: ReadWriteOnce, fsType: xfs, volumeMode: Filesystem}
  followVM: Replica
  ioLimits: {bandwidth: 100Mi, iops: 5000}
  minReplicas: 2
  mirror: {bandwidthLimit: 10Mi, lagTarget: 10s, replicas: 1, site: dr}
  mode: PrimaryBackup
  reclaimPolicy: Retain
  replicas: 3
  size: 1Gi
  source: {checkpoint: nightly, volume: db}
status:
  attachments:
  - accessMode: ReadWriteOnce
    grant: 5
    node: node-1
    pods:
    - {name: db, namespace: team, uid: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628}
    releasing: '2026-01-02T03:04:05.000006Z'
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  epoch: 3
  inSync:
  - {id: 00000000000000a1, node: node-1}
  index: {node: node-1, upToDateAt: '2026-01-02T03:04:05.000006Z'}
  lastPin: 2
  migration: {bytesPerSecond: 1048576, dryRun: true, farName: db, id: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628, maxPause: 100ms, name: move, postCopy: true,
    released: true, site: dr, switched: true}
  mirror: {consistent: true, lagBytes: 4096, lagSeconds: 1, observedAt: '2026-01-02T03:04:05Z', order: order, role: Source, site: dr}
  pins:
  - checkpoint: nightly
    checkpointUID: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628
    copies: [node-1]
    holders: [3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628]
    id: 2
    storedBytes: 4096
    storedSequence: 40
  preferredPrimary: node-1
  primary: node-1
  promote: node-2
  replicas:
  - {damage: 1 block, fault: medium error, full: true, id: 00000000000000b2, incomplete: true, leaving: true, node: node-2, scrubbedAt: '2026-01-02T03:04:05Z',
    state: Offline}
  revision: 7
  size: 1073741824
  source:
    applied: true
    checkpoint: nightly
    filled: true
    generation: 1
    image:
      addedBytes: 4096
      base: {epoch: 3, primary: 00000000000000a1, sequence: 40}
      begun: true
      claim: {accessMode: ReadWriteOnce, fsType: xfs, volumeMode: Filesystem}
      claimName: db
      holders: [node-1]
      ioLimits: {bandwidth: 100Mi, iops: 5000}
      name: db
      pin: 2
      position: {epoch: 3, primary: 00000000000000a1, sequence: 90}
      replicas: 2
      root: 2-abababababababababababababababababababababababababababababababab00
      size: 1073741824
      storedBytes: 8192
      volumeID: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628
    released: true
    repository: default
    request: rollback
  virtualMachines: [db]
  volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
---
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata: {name: paired, namespace: team}
spec: {mode: ActiveActive, size: 1Gi}
status:
  pair:
    grant: 2
    primary: {contact: '192.0.2.1:9000', node: node-1, replica: 00000000000000a1, vm: vm0123456789}
    secondary: {contact: '192.0.2.1:9000', node: node-2, replica: 00000000000000b2, vm: vm0123456789}
    state: Paired
    volumes: [paired]
  revision: 2
  volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
---
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata: {name: migrated, namespace: team}
spec:
  migratedFrom: {id: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628, site: home}
  size: 1Gi
status: {arrival: Arrived}
---
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata: {name: follower, namespace: team}
spec: {mirrorOf: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628, size: 1Gi}
---
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata: {name: adopted, namespace: team}
spec: {retainedVolume: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628, size: 1Gi}
