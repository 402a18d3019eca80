# The nodes' own disks, with Reed-Solomon coding: any two of six nodes may be lost.
apiVersion: storage.godwit.io/v1alpha1
kind: CheckpointRepository
metadata:
  name: coded
spec:
  nodes:
    dataShards: 4
    parityShards: 2
