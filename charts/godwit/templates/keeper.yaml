apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: godwit-keeper
  namespace: {{ .Release.Namespace }}
  labels: {{- include "godwit.labels" "keeper" | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "godwit.labels" "keeper" | nindent 6 }}
  # A node's FUSE devices live as long as its keeper or its agent does, so an
  # upgrade must not restart both.
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels: {{- include "godwit.labels" "keeper" | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- include "godwit.pullSecrets" . | indent 6 | trimAll " " }}
      {{- include "godwit.nodePlacement" . | nindent 6 }}
      containers:
        - name: keeper
          image: {{ .Values.keeper.image | default (include "godwit.image" .) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - keeper
            - --run-dir={{ .Values.nodes.runDir }}
          resources: {{ toJson .Values.keeper.resources }}
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            # Without propagation, this pod would hold on to mounts that the agent has removed.
            - {name: run, mountPath: {{ quote .Values.nodes.runDir }}, mountPropagation: HostToContainer}
      volumes:
        - {name: run, hostPath: {path: {{ quote .Values.nodes.runDir }}, type: DirectoryOrCreate}}
