{{- /* The metadata of an object. It takes the root context, the end of its name, and more labels. */}}
{{- define "atoll.metadata" -}}
{{- $root := index . 0 -}}
{{- $labels := dict "app.kubernetes.io/name" "atoll" "app.kubernetes.io/instance" $root.Release.Name -}}
name: {{ print $root.Release.Name (index . 1) | quote }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- merge $labels (index . 2) | toYaml | nindent 2 }}
{{- end }}
