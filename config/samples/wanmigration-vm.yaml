# Moves the VM of virtualmachine.yaml. The far site must allow it: see remotesite.yaml.
apiVersion: storage.godwit.io/v1alpha1
kind: WANMigration
metadata:
  name: demo-vm
spec:
  virtualMachine: demo-vm
  site: dr
  # Stop the VM once its disks have converged, and start it there.
  handOver: true
  bandwidthLimit: 10Mi
