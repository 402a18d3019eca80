{{- $m := .Values.monitoring }}
{{- if $m.enabled }}
{{- range $component, $port := dict "agent" "health" "controller" "metrics" }}
---
apiVersion: v1
kind: Service
metadata:
  name: godwit-{{ $component }}-metrics
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "godwit.labels" $component | nindent 4 }}
    storage.godwit.io/metrics: "true"
spec:
  clusterIP: None
  # An agent whose copies are catching up is not ready, and is the one to watch.
  publishNotReadyAddresses: true
  selector: {{- include "godwit.labels" $component | nindent 4 }}
  ports:
    - {name: metrics, port: {{ eq $component "agent" | ternary $.Values.agent.healthPort 8080 }}, targetPort: {{ $port }}}
{{- if and $m.serviceMonitors.enabled ($.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/ServiceMonitor") }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: godwit-{{ $component }}
  namespace: {{ $.Release.Namespace }}
  labels: {{ merge (include "godwit.labels" $component | fromYaml) $m.serviceMonitors.labels | toJson }}
spec:
  selector:
    matchLabels:
      {{- include "godwit.labels" $component | nindent 6 }}
      storage.godwit.io/metrics: "true"
  endpoints:
    - port: metrics
      # Or else a volume's namespace would give way to the pod's.
      honorLabels: true
      {{- with $m.serviceMonitors.interval }}
      interval: {{ quote . }}
      {{- end }}
{{- end }}
{{- end }}

{{- $groups := list }}
{{- $known := list }}
{{- range (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
  {{- $rules := list }}
  {{- range .rules }}
    {{- $known = append $known .alert }}
    {{- if $m.alerts.runbookURL }}
      {{- $_ := set .annotations "runbook_url" (printf "%s#%s" $m.alerts.runbookURL (lower .alert)) }}
    {{- end }}
    {{- if not (has .alert $m.alerts.disabled) }}
      {{- $rules = append $rules . }}
    {{- end }}
  {{- end }}
  {{- if $rules }}
    {{- $groups = append $groups (dict "name" .name "rules" $rules) }}
  {{- end }}
{{- end }}
{{- range $m.alerts.disabled }}
  {{- if not (has . $known) }}
    {{- fail (printf "monitoring.alerts.disabled names %q, and the alerts are %s" . (join ", " $known)) }}
  {{- end }}
{{- end }}
{{- if and $m.alerts.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PrometheusRule") }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: godwit
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (include "godwit.labels" "alerts" | fromYaml) $m.alerts.labels | toJson }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}

{{- if $m.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "monitoring/dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: godwit-dashboard-{{ base $path | trimSuffix ".json" }}
  namespace: {{ $m.dashboards.namespace | default $.Release.Namespace | quote }}
  labels: {{ merge (include "godwit.labels" "dashboard" | fromYaml) $m.dashboards.labels | toJson }}
  annotations: {{ toJson $m.dashboards.annotations }}
data:
  # Grafana's sidecar puts every chart's files in one folder.
  godwit-{{ base $path }}: | {{- $.Files.Get $path | trim | nindent 4 }}
{{- end }}
{{- end }}
{{- end }}
