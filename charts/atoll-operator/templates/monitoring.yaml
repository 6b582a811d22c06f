{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "atoll-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "atoll-operator.labels" . | fromYaml) .Values.podMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "atoll-operator.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - {targetLabel: job, replacement: {{ include "atoll-operator.job" . | quote }}}
{{- end }}
{{- if (.Values.prometheusRule).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "atoll-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "atoll-operator.labels" . | fromYaml) .Values.prometheusRule.labels | toYaml | nindent 4 }}
spec:
  {{- $own := printf "job=%q" (include "atoll-operator.job" .) }}
  {{- .Files.Get "files/alerts.yaml" | replace `job="atoll-operator"` $own | trim | nindent 2 }}
{{- end }}
