{{- with .Values.storageClass }}
{{- if .create }}
{{- if gt (int .minReplicas) (int .replicas) }}
{{- fail "storageClass.minReplicas cannot exceed storageClass.replicas" }}
{{- end }}
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote .name }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.godwit.io
reclaimPolicy: {{ .reclaimPolicy }}
allowVolumeExpansion: true
volumeBindingMode: Immediate
parameters:
  replicas: {{ quote .replicas }}
  minReplicas: {{ quote .minReplicas }}
  followVM: {{ quote .followVM }}
  csi.storage.k8s.io/fstype: {{ .fsType }}
{{- end }}
{{- end }}
