{{- $nodes := .Values.nodes }}
{{- if eq (int .Values.agent.port) (int .Values.agent.healthPort) }}
{{- fail "agent.port and agent.healthPort must differ" }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: godwit-agent
  namespace: {{ .Release.Namespace }}
  labels: {{- include "godwit.labels" "agent" | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "godwit.labels" "agent" | nindent 6 }}
  # An agent is ready once its copies are level, and only then does the next one stop.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
  template:
    metadata:
      labels: {{- include "godwit.labels" "agent" | nindent 8 }}
    spec:
      serviceAccountName: godwit-agent
      {{- include "godwit.pullSecrets" . | indent 6 | trimAll " " }}
      {{- include "godwit.nodePlacement" . | nindent 6 }}
      hostNetwork: true
      # Time to finish CSI calls, wait for a restarting keeper, and hand over.
      terminationGracePeriodSeconds: 60
      containers:
        - name: agent
          image: {{ include "godwit.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - agent
            - --namespace={{ .Release.Namespace }}
            - --node=$(NODE_NAME)
            - --listen=[$(NODE_IP)]:{{ .Values.agent.port }}
            - --health-probe-bind-address=[$(NODE_IP)]:{{ .Values.agent.healthPort }}
            - --data-dir={{ $nodes.dataDir }}
            - --kubelet-dir={{ $nodes.kubeletDir }}
            - --run-dir={{ $nodes.runDir }}
            - --nbd-socket={{ $nodes.runDir }}/nbd.sock
            - --front-end={{ .Values.agent.frontEnd }}
            {{- with .Values.agent.capacity }}
            - --capacity={{ . }}
            {{- end }}
            - --catch-up-rate={{ .Values.agent.catchUpRate }}
            - --upload-rate={{ .Values.agent.uploadRate }}
            - --scrub-interval={{ .Values.agent.scrubInterval }}
            - --scrub-rate={{ .Values.agent.scrubRate }}
            - --map-cache={{ .Values.agent.mapCache }}
            - --log-level={{ .Values.logLevel }}
            {{- range .Values.agent.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODE_IP
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
          ports:
            - {name: peers, containerPort: {{ .Values.agent.port }}}
            - {name: health, containerPort: {{ .Values.agent.healthPort }}}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson .Values.agent.resources }}
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0}
          # The default would leave a file in the host's /dev.
          terminationMessagePath: /termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: dev, mountPath: /dev}
            - {name: data, mountPath: {{ quote $nodes.dataDir }}}
            - {name: kubelet, mountPath: {{ quote $nodes.kubeletDir }}, mountPropagation: Bidirectional}
            - {name: run, mountPath: {{ quote $nodes.runDir }}, mountPropagation: Bidirectional}
      volumes:
        - {name: dev, hostPath: {path: /dev, type: Directory}}
        - {name: data, hostPath: {path: {{ quote $nodes.dataDir }}, type: DirectoryOrCreate}}
        - {name: kubelet, hostPath: {path: {{ quote $nodes.kubeletDir }}, type: Directory}}
        - {name: run, hostPath: {path: {{ quote $nodes.runDir }}, type: DirectoryOrCreate}}
