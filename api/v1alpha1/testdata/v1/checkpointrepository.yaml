apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointRepository
metadata: {name: fixture-coded}
spec:
  namespaces: [team]
  nodes: {dataShards: 4, parityShards: 2}
  scrub: {intervalHours: 24, mibPerSecond: 10}
status:
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  epoch: 2
  lastCollection: '2026-01-02T03:04:05Z'
  lastScrub: {damagedCheckpoints: 1, partial: true, repairedObjects: 2, request: now, time: '2026-01-02T03:04:05Z'}
  members:
  - {leaving: true, node: node-1}
  stored: 3Gi
  tolerance: 2
---
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointRepository
metadata: {name: fixture-copies}
spec:
  nodes: {copies: 3}
---
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointRepository
metadata: {name: fixture-bucket}
spec:
  s3: {bucket: backups, endpoint: 'https://s3.example', prefix: godwit/, region: eu-1, secretName: s3}
