apiVersion: storage.godwit.io/v1alpha1
kind: ImageTransfer
metadata: {name: export, namespace: team}
spec: {checkpoint: nightly, direction: Export, tokenHash: abababababababababababababababababababababababababababababababab, volume: db}
status:
  caBundle: PEM
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  expiresAt: '2026-01-02T03:04:05Z'
  proxyPath: /path
  repository: default
  root: 2-abababababababababababababababababababababababababababababababab00
  size: 1073741824
  url: https://portal.example/path
  volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
