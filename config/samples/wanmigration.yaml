apiVersion: storage.godwit.io/v1alpha1
kind: WANMigration
metadata:
  name: demo
spec:
  # Or virtualMachine: NAME, for all of a VM's disks.
  volumes: [demo]
  site: dr
  maxPause: 100ms
