{{- if .Values.podMonitor.enabled }}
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
{{- end }}
