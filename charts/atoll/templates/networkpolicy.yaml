{{- if .Values.networkPolicy.enabled }}
{{- $own := dict "matchLabels" (dict "atoll.dev/coordinator" .Release.Name) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec:
  podSelector: {{- toYaml $own | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    - from: {{- prepend (.Values.networkPolicy.operator | default list) (dict "podSelector" $own) | toYaml | nindent 8 }}
      ports: [{port: grpc}]
    {{- /* A rule with an empty `from` would admit everyone. */}}
    {{- with .Values.networkPolicy.clients }}
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: grpc}, {port: redis}]
    {{- end }}
    {{- with .Values.networkPolicy.monitoring }}
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: metrics}]
    {{- end }}
{{- end }}
