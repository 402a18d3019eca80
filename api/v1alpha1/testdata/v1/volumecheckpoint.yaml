apiVersion: storage.godwit.io/v1alpha1
kind: VolumeCheckpoint
metadata: {name: machine, namespace: team}
spec: {generation: 1, job: solver, repository: offsite, skipFreeze: true, virtualMachine: db}
status:
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  consistency: Application
  frozen: true
  id: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
  machine: '{"kind":"VirtualMachine"}'
  takenAt: '2026-01-02T03:04:05.000006Z'
  volumes:
  - addedBytes: 4096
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
---
apiVersion: storage.godwit.io/v1alpha1
kind: VolumeCheckpoint
metadata: {name: pin, namespace: team}
spec:
  pinOnly: true
  volumes: [db]
