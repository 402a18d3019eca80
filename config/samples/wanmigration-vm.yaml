# Moves the VM of virtualmachine.yaml. The far cluster must set
# spec.allowVirtualMachines in its RemoteSite for this one.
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
