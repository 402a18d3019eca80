{{/* Names do not depend on the release: a cluster has one Godwit. */}}
{{- define "godwit.labels" -}}
app.kubernetes.io/name: godwit
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "godwit.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "godwit.unprivileged" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* The agent and the keeper must land on the same nodes. */}}
{{- define "godwit.nodePlacement" -}}
priorityClassName: {{ .Values.nodes.priorityClassName | quote }}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.nodes.selector | toJson }}
tolerations: {{ toJson .Values.nodes.tolerations }}
{{- end }}

{{- define "godwit.pullSecrets" -}}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
{{- range . }}
  - name: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{/* Binds the ClusterRole and the Role of one name to a service account. */}}
{{- define "godwit.bindings" -}}
{{- range $kind := list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $.role }}
  {{- if eq $kind "Role" }}
  namespace: {{ $.namespace }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $.role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $.account }}, namespace: {{ $.namespace }}}
{{- end }}
{{- end }}
