apiVersion: storage.godwit.io/v1alpha1
kind: VolumeVerification
metadata:
  name: demo
spec:
  volume: demo
