apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointSchedule
metadata: {name: volumes, namespace: team}
spec:
  retention: {count: 7, maxAge: 30d}
  schedule: 0 3 * * *
  suspend: true
  template:
    repository: offsite
    volumes: [db]
  timeZone: Europe/Oslo
status:
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  kept: 3
  lastReady: nightly
  lastScheduleTime: '2026-01-02T03:04:05Z'
  nextScheduleTime: '2026-01-02T03:04:05Z'
---
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointSchedule
metadata: {name: machine, namespace: team}
spec:
  schedule: '@daily'
  template: {skipFreeze: true, virtualMachine: db}
