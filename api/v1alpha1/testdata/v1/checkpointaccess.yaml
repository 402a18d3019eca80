apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointAccess
metadata: {name: volumes, namespace: team}
spec:
  job: {guests: 4, name: solver}
  keep: 5
  minIntervalSeconds: 30
  repository: offsite
  volumes: [db]
status:
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  lastCall: '2026-01-02T03:04:05.000006Z'
  portalHash: abababababababababababababababababababababababababababababababab
  restart:
    checkpoints:
    - {checkpoint: solver-1, guest: a}
    generation: 1
    nextGeneration: 2
  secret: access
  tokenHash: abababababababababababababababababababababababababababababababab
---
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointAccess
metadata: {name: machine, namespace: team}
spec: {virtualMachine: db}
