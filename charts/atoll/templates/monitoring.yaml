{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "atoll.metadata" (list . "" .Values.podMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      atoll.dev/coordinator: {{ .Release.Name | quote }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .Values.podMonitor.interval }}
      relabelings:
        - {targetLabel: job, replacement: atoll}
        - {targetLabel: coordinator, sourceLabels: [__meta_kubernetes_pod_label_atoll_dev_coordinator]}
        - {targetLabel: group, sourceLabels: [__meta_kubernetes_pod_label_atoll_dev_group]}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "atoll.metadata" (list . "" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- $own := printf `job="atoll", namespace=%q, coordinator=%q` .Release.Namespace .Release.Name }}
  {{- .Files.Get "files/alerts.yaml" | replace `job="atoll"` $own | trim | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "atoll.metadata" (list . "-dashboard" .Values.dashboard.labels) | nindent 2 }}
data:
  atoll.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
