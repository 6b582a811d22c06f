# All three resources, and so the Service, get the release's name. Each of these three values is the
# `spec` of one, without its reference. docs/resources.md has every field.

# The StorageVolume. Unset, the operator makes a ReadWriteMany claim of 10Gi in the default class.
# An uninstall keeps the data.
volume: {}
  # claim: {size: 100Gi, storageClassName: shared}
  # claim: {existing: my-claim, subPath: atoll}
  # s3: {bucket: my-bucket, prefix: atoll, region: us-east-1, credentialsSecret: my-keys}
  # sizeLimit: 80Gi
  # searchKeys: [{directory: people, attributes: [city], numbers: [age]}]

coordinator:
  replicas: 2
  leaseDuration: 2s
  # credentials: {usersSecret: my-users}
  # tls: {secret: my-certificate}

group:
  replicas: 3
  # maxReplicas: 6
  memory: 256Mi
  # eviction: Lottery

# Admits only these to the cluster's pods, beside the pods themselves. Each is the `from` of a rule.
networkPolicy:
  enabled: false
  # To the gRPC and Redis ports. This means all pods of the release's namespace.
  clients:
    - podSelector: {}
  operator:
    - namespaceSelector: {}
      podSelector: {matchLabels: {app.kubernetes.io/name: atoll-operator}}
  # To the metrics port. This means all pods.
  monitoring:
    - namespaceSelector: {}

# The first two need the Prometheus Operator. `labels` are those by which it selects them.
podMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's sidecar. One dashboard shows all clusters, so one release needs it.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
