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
  # Installs and upgrades the definitions, and the admission policy that guards claims. An uninstall
  # keeps them. Turn this off in all but one release, if a Kubernetes cluster has several.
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

# These need the Prometheus Operator. `labels` are those by which it selects them.
podMonitor:
  enabled: false
  labels: {}
# Alerts for a cluster that is down, in any namespace, and for an operator that is gone.
prometheusRule:
  enabled: false
  labels: {}
