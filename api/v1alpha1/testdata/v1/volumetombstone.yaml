apiVersion: storage.godwit.io/v1alpha1
kind: VolumeTombstone
metadata: {name: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09}
spec:
  nodes: [node-1]
  volumeID: 7c1f3a52-9d0e-4b6a-8f21-5e4d3c2b1a09
status:
  freed: [node-1]
