# A VM that boots from a Godwit volume, into which CDI imports Fedora. It needs
# KubeVirt, CDI, and the chart's StorageClass and sidecars. Log in with
# "virtctl console fedora" as fedora/godwit.
apiVersion: cdi.kubevirt.io/v1beta1
kind: DataVolume
metadata:
  name: fedora-root
spec:
  source:
    registry:
      url: docker://quay.io/containerdisks/fedora:latest
  # The class's StorageProfile makes this a ReadWriteMany block claim.
  storage:
    storageClassName: godwit
    resources:
      requests:
        storage: 10Gi
---
apiVersion: kubevirt.io/v1
kind: VirtualMachine
metadata:
  name: fedora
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
          dataVolume:
            name: fedora-root
        - name: cloud-init
          cloudInitNoCloud:
            userData: |
              #cloud-config
              password: godwit
              chpasswd: {expire: false}
