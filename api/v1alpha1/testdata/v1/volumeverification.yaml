apiVersion: storage.godwit.io/v1alpha1
kind: VolumeVerification
metadata: {name: db, namespace: team}
spec: {volume: db}
status:
  comparedTo: 1073741824
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Completed, status: 'True', type: Completed}
  copies:
  - differingBlocks: 2
    differs:
    - {length: 8192, offset: 4096}
    fault: medium error
    id: 00000000000000a1
    mendedBlocks: 1
    node: node-1
    readBytes: 1048576
    result: Unreadable
    scrubbedTo: 1073741824
    unreadable:
    - {length: 8192, offset: 4096}
    unreadableBlocks: 2
  size: 1073741824
  volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
