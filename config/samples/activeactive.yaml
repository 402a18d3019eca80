# A disk for a fault-tolerant VM pair. Run each VM under godwit lockstep.
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata:
  name: pair
spec:
  size: 10Gi
  mode: ActiveActive
