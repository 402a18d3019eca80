apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.godwit.io
spec:
  attachRequired: false
  podInfoOnMount: true
  fsGroupPolicy: File
  volumeLifecycleModes: [Persistent]
