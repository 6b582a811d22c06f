apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- .Values.volume | default dict | toYaml | nindent 2 }}
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- set (deepCopy (.Values.coordinator | default dict)) "volume" .Release.Name | toYaml | nindent 2 }}
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- set (deepCopy (.Values.group | default dict)) "coordinator" .Release.Name | toYaml | nindent 2 }}
