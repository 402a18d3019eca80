apiVersion: apps/v1
kind: Deployment
metadata:
  name: godwit-controller
  namespace: {{ .Release.Namespace }}
  labels: {{- include "godwit.labels" "controller" | nindent 4 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {{- include "godwit.labels" "controller" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "godwit.labels" "controller" | nindent 8 }}
    spec:
      serviceAccountName: godwit-controller
      {{- include "godwit.pullSecrets" . | indent 6 | trimAll " " }}
      priorityClassName: {{ .Values.controller.priorityClassName | quote }}
      nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.controller.nodeSelector | toJson }}
      tolerations: {{ toJson .Values.controller.tolerations }}
      # A lost node's workloads move only while a controller runs on another.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "godwit.labels" "controller" | nindent 14 }}
      securityContext: {runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532}
      containers:
        - name: controller
          image: {{ include "godwit.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - controller
            - --namespace={{ .Release.Namespace }}
            - --image=$(IMAGE)
            - --csi-socket=/csi/csi.sock
            - --replace-after={{ .Values.controller.replaceAfter }}
            - --overcommit-percent={{ int .Values.controller.overcommitPercent }}
            - --space-warning-percent={{ int .Values.controller.spaceWarningPercent }}
            - --metrics-bind-address=:8080
            - --health-probe-bind-address=:8081
            {{- if .Values.portal.enabled }}
            - --portal-bind-address=:8443
            - --portal-service=godwit-portal
            - --portal-url={{ .Values.portal.url | default (printf "https://godwit-portal.%s.svc" .Release.Namespace) }}
            {{- end }}
            {{- if .Values.gateway.enabled }}
            - --gateway-bind-address=:7430
            {{- end }}
            - --log-level={{ .Values.logLevel }}
            {{- range .Values.controller.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: IMAGE, value: {{ include "godwit.image" . | quote }}}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: health, containerPort: 8081}
            - {name: portal, containerPort: 8443}
            {{- if .Values.gateway.enabled }}
            - {name: gateway, containerPort: 7430}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.controller.resources }}
          securityContext: {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        {{- if .Values.sidecars.enabled }}
        - name: provisioner
          image: {{ quote .Values.sidecars.provisionerImage }}
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # The volume is made in its claim's namespace.
            - --extra-create-metadata
          resources: {{ toJson .Values.sidecars.resources }}
          securityContext: {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        - name: resizer
          image: {{ quote .Values.sidecars.resizerImage }}
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # Volumes grow online, so there is no need to watch every pod.
            - --handle-volume-inuse-error=false
          resources: {{ toJson .Values.sidecars.resources }}
          securityContext: {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        {{- end }}
        {{- if .Values.snapshots.enabled }}
        - name: snapshotter
          image: {{ quote .Values.snapshots.image }}
          args:
            - --csi-address=/csi/csi.sock
            - --leader-election
            - --timeout=60s
            # It learns that an upload has ended only by asking again.
            - --retry-interval-max=15s
            {{- if .Capabilities.APIVersions.Has "groupsnapshot.storage.k8s.io/v1/VolumeGroupSnapshotClass" }}
            # Without the CRDs this would hold up single snapshots too.
            - --feature-gates=CSIVolumeGroupSnapshot=true
            {{- end }}
          resources: {{ toJson .Values.sidecars.resources }}
          securityContext: {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: csi, mountPath: /csi}
        {{- end }}
        {{- if .Values.snapshots.metadata.enabled }}
        - name: snapshot-metadata
          image: {{ quote .Values.snapshots.metadata.image }}
          args:
            - --csi-address=/csi/csi.sock
            - --port=50051
            - --http-endpoint=:8089
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          ports:
            - {name: metadata, containerPort: 50051}
          resources: {{ toJson .Values.sidecars.resources }}
          securityContext: {{- include "godwit.unprivileged" . | nindent 12 }}
          volumeMounts:
            - {name: csi, mountPath: /csi}
            - {name: metadata-tls, mountPath: /tls, readOnly: true}
        {{- end }}
      volumes:
        - {name: csi, emptyDir: {}}
        {{- if .Values.snapshots.metadata.enabled }}
        - {name: metadata-tls, secret: {secretName: godwit-snapshot-metadata}}
        {{- end }}
