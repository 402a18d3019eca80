apiVersion: storage.godwit.io/v1alpha1
kind: WANMigration
metadata: {name: machine, namespace: team}
spec: {bandwidthLimit: 10Mi, deleteSource: true, handOver: true, holdSwitch: true, maxPause: 200ms, postCopy: Forbidden, replicas: 3, site: dr,
  virtualMachine: db}
status:
  attempt: 1
  bytes: {changed: 1, deduplicated: 2, logical: 9, sent: 3, wire: 4, zero: 5}
  completedAt: '2026-01-02T03:04:05Z'
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Completed, status: 'True', type: Completed}
  dependsOnSource: true
  machine: {definition: '{"kind":"VirtualMachine"}', runStrategy: Always, running: true, stateStays: true}
  machineHandedOver: true
  machineStoppedAt: '2026-01-02T03:04:05Z'
  pause: 150ms
  phase: Completed
  progress: {doneBytes: 9, percent: 100, secondsLeft: 1, totalBytes: 9}
  reserved: true
  startedAt: '2026-01-02T03:04:05Z'
  switchedAt: '2026-01-02T03:04:05Z'
  volumes:
  - bytes: {changed: 1, deduplicated: 2, logical: 9, sent: 3, wire: 4, zero: 5}
    earlierWire: 1
    epoch: 3
    farName: db
    leftBytes: 1
    name: db
    volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
---
apiVersion: storage.godwit.io/v1alpha1
kind: WANMigration
metadata: {name: trial, namespace: team}
spec:
  dryRun: true
  site: dr
  volumes: [db]
