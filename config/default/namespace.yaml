apiVersion: v1
kind: Namespace
metadata:
  name: godwit-system
  labels:
    pod-security.kubernetes.io/enforce: privileged
