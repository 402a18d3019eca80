apiVersion: storage.godwit.io/v1alpha1
kind: RetainedVolume
metadata: {name: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09}
spec:
  epoch: 3
  holder: {name: db, namespace: team, uid: 3e9b7d14-2a6c-4f80-b5d3-91c0e7a4f628}
  inSync:
  - {id: 00000000000000a1, node: node-1}
  primary: node-1
  reclaimPolicy: Retain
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
