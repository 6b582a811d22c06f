apiVersion: v2
name: atoll
description: One Atoll cluster, with its monitoring. It needs the chart atoll-operator
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
