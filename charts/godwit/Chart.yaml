apiVersion: v2
name: godwit
description: Replicated block storage for KubeVirt
type: application
version: 0.1.0
appVersion: 0.1.0
# The pinned CSI sidecars use storage.k8s.io/v1 VolumeAttributesClasses.
kubeVersion: ">=1.34.0-0"
keywords: [storage, csi, kubevirt]
