apiVersion: storage.godwit.io/v1alpha1
kind: VolumeRestore
metadata: {name: beside, namespace: team}
spec: {checkpoint: nightly, prefix: old-}
status:
  checkpointID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Completed, status: 'True', type: Completed}
  virtualMachine: old-db
  volumes:
  - {from: db, name: old-db}
---
apiVersion: storage.godwit.io/v1alpha1
kind: VolumeRestore
metadata: {name: in-place, namespace: team}
spec: {checkpoint: nightly, inPlace: true}
