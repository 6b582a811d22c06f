{{- define "atoll-operator.name" -}}
{{- if contains "atoll-operator" .Release.Name }}{{ .Release.Name }}{{ else }}{{ .Release.Name }}-atoll-operator{{ end }}
{{- end }}

{{- define "atoll-operator.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- /* The label `job` of its metrics, which tells one release from another. */}}
{{- define "atoll-operator.job" -}}
{{ .Release.Namespace }}/{{ include "atoll-operator.name" . }}
{{- end }}

{{- define "atoll-operator.selector" -}}
app.kubernetes.io/name: atoll-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "atoll-operator.labels" -}}
{{ include "atoll-operator.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}
