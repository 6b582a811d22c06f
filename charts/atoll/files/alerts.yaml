# Alert rules for Prometheus. They need the labels job, namespace, coordinator and pod, as the
# chart's PodMonitor gives them.
groups:
  - name: atoll
    rules:
      # A pod with no address is no target, so no other rule sees a cluster whose pods are all gone.
      - alert: AtollClusterDown
        expr: absent(atoll_lease_valid{job="atoll"})
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "No node of the cluster {{ $labels.namespace }}/{{ $labels.coordinator }} answers Prometheus, so it probably serves nobody."
          action: Read `kubectl get atoll -o wide`. If that is out of date, see that the operator runs.
      - alert: AtollVolumeFull
        expr: max by (namespace, coordinator) (atoll_volume_full{job="atoll"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.coordinator }} is full, so new data is refused."
          action: Delete data, or raise the StorageVolume's claim.size or sizeLimit. Reads and deletes go on.
      - alert: AtollBucketsUnowned
        expr: min by (namespace, coordinator) (atoll_unowned_buckets{job="atoll"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} buckets of {{ $labels.namespace }}/{{ $labels.coordinator }} have no owner, so their keys do not answer."
          action: Get a node running. `kubectl get buddygroups -o wide` says why none is.
      - alert: AtollNodeWithoutLease
        expr: atoll_lease_valid{job="atoll"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its log, or as a remote member cannot reach home, and so does not serve."
          action: See whether the volume is full, read-only or unreachable, and whether the home group runs. `kubectl get atoll -o wide` has the error.
      - alert: AtollRequestsFailing
        expr: |
          sum by (namespace, coordinator) (rate(atoll_request_failures_total{job="atoll"}[5m]))
            / sum by (namespace, coordinator) (rate(atoll_request_duration_seconds_count{job="atoll"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls to {{ $labels.namespace }}/{{ $labels.coordinator }} fail."
          action: Run `atoll status`, which names the node and the cause. Restore a damaged file from a copy.
      - alert: AtollNoLeader
        expr: |
          count by (namespace, coordinator) (up{job="atoll"})
            unless sum by (namespace, coordinator) (atoll_coordinator_leader{job="atoll"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No coordinator of {{ $labels.namespace }}/{{ $labels.coordinator }} leads, so a dead node would not fail over."
          action: Get a coordinator running. `kubectl get coordinators -o wide` says why none is.
      - alert: AtollPodDown
        expr: up{job="atoll"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} does not answer Prometheus."
          action: Read `kubectl get atoll -o wide`. If all is ready there, look for a NetworkPolicy on port 9400.
      - alert: AtollFrequentFailovers
        expr: sum by (namespace, coordinator) (increase(atoll_failovers_total{job="atoll"}[30m])) > 3.5
        labels: {severity: warning}
        annotations:
          summary: "Nodes of {{ $labels.namespace }}/{{ $labels.coordinator }} keep failing over."
          action: Look for restarts with `kubectl get pods`. If nodes were evicted while they ran, give them more CPU or raise leaseDuration.
      - alert: AtollNoRoom
        expr: max by (namespace, coordinator) (atoll_no_room{job="atoll"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A node of {{ $labels.namespace }}/{{ $labels.coordinator }} is overloaded, and no other has room."
          action: Raise the group's maxReplicas, or memory and cacheSize. `atoll plan` shows the loads.
      - alert: AtollLoadAtDangerLevel
        expr: |
          atoll_memory_load_bytes{job="atoll"} > atoll_memory_danger_bytes{job="atoll"}
            unless on (namespace, coordinator) atoll_no_room{job="atoll"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} stays past its danger level, although there is room."
          action: See that the operator runs, and that `kubectl get buddygroups -o wide` shows no pod that cannot start.
      - alert: AtollSlowVolume
        expr: |
          histogram_quantile(0.99, sum by (namespace, coordinator, le) (rate(atoll_log_append_duration_seconds_bucket{job="atoll"}[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Log appends of {{ $labels.namespace }}/{{ $labels.coordinator }} take over half a second."
          action: Find what slows the volume. Until then, raise leaseDuration, so that nodes keep their leases.
      - alert: AtollLogLag
        expr: atoll_log_backlog_entries{job="atoll"} > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is not installing its log, so a failover would be slow."
          action: Run `atoll status` to see whether a bucket is damaged. If none is, the volume is too slow for the writes.
      - alert: AtollWritesMayBeLost
        expr: max by (namespace, coordinator) (atoll_losses{job="atoll"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "A node of {{ $labels.namespace }}/{{ $labels.coordinator }} died together with both that kept its latest writes in memory."
          action: "`atoll status` says which moments are affected. Repeat those writes, and then run `atoll status --dismiss-losses`."
      - alert: AtollCertificateExpires
        expr: min by (namespace, coordinator) (atoll_certificate_expiry_timestamp_seconds{job="atoll"} > 0) - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.namespace }}/{{ $labels.coordinator }} expires within a week, and then no connection can be made."
          action: Put a new one into the Secret that `spec.tls.secret` names. If it is there, the pods' logs say what is wrong with it.
