# The operator's image. Clusters run it too, unless their resources name another, so changing it
# rolls them.
image:
  repository: atoll
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's own pods. A cluster has its own, in `spec.pod.imagePullSecrets`.
imagePullSecrets: []

# The one namespace to manage. Empty: all, which takes a ClusterRole.
watchNamespace: ""

# One leads, and the others stand by. Clusters serve on while none runs.
replicas: 1

crds:
  # Installs and upgrades the definitions. An uninstall keeps them. Turn this off in all but one
  # release, if a Kubernetes cluster has several.
  install: true

# A filter such as `error,atoll=debug`. Empty: `error,atoll=info`.
logFilter: ""

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 256Mi
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# This needs the Prometheus Operator.
podMonitor:
  enabled: false
  # The labels by which your Prometheus selects it.
  labels: {}
