apiVersion: atoll.dev/v1alpha1
kind: StorageVolume
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- toYaml .Values.volume | nindent 2 }}
---
apiVersion: atoll.dev/v1alpha1
kind: Coordinator
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- set (deepCopy .Values.coordinator) "volume" .Release.Name | toYaml | nindent 2 }}
---
apiVersion: atoll.dev/v1alpha1
kind: BuddyGroup
metadata: {{- include "atoll.metadata" (list . "" dict) | nindent 2 }}
spec: {{- set (deepCopy .Values.group) "coordinator" .Release.Name | toYaml | nindent 2 }}
