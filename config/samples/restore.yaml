apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata:
  name: restored
spec:
  # At least the size that the checkpoint's volume had.
  size: 2Gi
  source: {checkpoint: nightly}
