apiVersion: v2
name: atoll-operator
description: The operator of Atoll, a durable object store whose pods pool their memory
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
