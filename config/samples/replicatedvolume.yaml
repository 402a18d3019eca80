apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata:
  name: demo
spec:
  size: 1Gi
  replicas: 2
