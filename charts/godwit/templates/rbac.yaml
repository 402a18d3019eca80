{{- range $component := list "agent" "controller" }}
{{- $name := print "godwit-" $component }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace }}
{{ $.Files.Get (printf "generated/roles/%s_role.yaml" $component) | replace "namespace: godwit-system" (print "namespace: " $.Release.Namespace) | trim }}
{{- include "godwit.bindings" (dict "role" $name "account" $name "namespace" $.Release.Namespace) }}
{{- end }}
