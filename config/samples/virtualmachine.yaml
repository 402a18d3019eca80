# A VM that can live-migrate, with a Godwit volume as its data disk. It needs
# KubeVirt, and neither CDI nor the CSI sidecars. The root disk is thrown away
# when the VM stops. Log in with "virtctl console demo-vm" as fedora/godwit;
# the volume is /dev/disk/by-id/virtio-data.
apiVersion: storage.godwit.io/v1alpha1
kind: ReplicatedVolume
metadata:
  name: demo-vm-data
spec:
  size: 10Gi
  replicas: 2
---
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata:
  name: demo-vm
spec:
  runStrategy: Always
  template:
    spec:
      evictionStrategy: LiveMigrate
      domain:
        memory:
          guest: 2Gi
        devices:
          disks:
            - name: root
              disk: {bus: virtio}
            - name: data
              serial: data
              disk: {bus: virtio}
            - name: cloud-init
              disk: {bus: virtio}
          interfaces:
            # A VM that is bridged to the pod network cannot migrate.
            - name: default
              masquerade: {}
      networks:
        - name: default
          pod: {}
      volumes:
        - name: root
          containerDisk:
            image: quay.io/containerdisks/fedora:latest
        - name: data
          persistentVolumeClaim:
            claimName: demo-vm-data
        - name: cloud-init
          cloudInitNoCloud:
            userData: |
              #cloud-config
              password: godwit
              chpasswd: {expire: false}
