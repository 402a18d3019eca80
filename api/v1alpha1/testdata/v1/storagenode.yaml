apiVersion: storage.godwit.io/v1alpha1
kind: StorageNode
metadata: {name: fixture-node}
spec: {evacuate: true, overcommitPercent: 200, spaceWarningPercent: 70, unschedulable: true}
status:
  address: 192.0.2.1:7400
  capacity: 1Ti
  certificate: PEM
  certificateRequest: PEM
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  copies: 4
  free: 512Gi
  overcommitPercent: 200
  promised: 2Ti
  trustBundle: PEM
  used: 256Gi
  version: 0.1.0
  zone: a
