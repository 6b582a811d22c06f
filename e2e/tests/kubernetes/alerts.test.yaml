# For `promtool test rules`. Each alert fires for the cluster `bad`, and not for `good`.
rule_files:
  - ../../../charts/atoll/files/alerts.yaml
  - ../../../charts/atoll-operator/files/alerts.yaml
tests:
  # The last node is gone after ten minutes, and with it every series.
  - interval: 1m
    input_series:
      - {series: 'atoll_lease_valid{job="atoll", coordinator="bad"}', values: 1x10 stale}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AtollClusterDown", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (severity) (ALERTS{alertname="AtollClusterDown", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{severity="critical"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'atoll_volume_full{job="atoll", coordinator="bad"}', values: 0x15 1x4}
      - {series: 'atoll_volume_full{job="atoll", coordinator="good"}', values: 1x10 0x9}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollVolumeFull", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # The alerts have the resource's namespace, and not the operator's.
  - interval: 1m
    input_series:
      - {series: 'atoll_operator_resource_available{job="atoll-operator", namespace="system", resource_namespace="bad"}', values: 0x20}
      - {series: 'atoll_operator_resource_available{job="atoll-operator", namespace="system", resource_namespace="good"}', values: 1x18 0x1}
      - {series: 'atoll_operator_resource_faulty{job="atoll-operator", namespace="system", resource_namespace="bad"}', values: 1x20}
      - {series: 'atoll_operator_resource_faulty{job="atoll-operator", namespace="system", resource_namespace="good"}', values: 0x18 1x1}
    promql_expr_test:
      - expr: count by (namespace, severity) (ALERTS{alertname="AtollResourceUnavailable", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{namespace="bad", severity="critical"}', value: 1}]
      - expr: count by (namespace) (ALERTS{alertname="AtollResourceFaulty", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{namespace="bad"}', value: 1}]
  # The leader is gone after ten minutes, and the standby does not take over.
  - interval: 1m
    input_series:
      - {series: 'atoll_operator_leader{job="atoll-operator", pod="a"}', values: 1x10 stale}
      - {series: 'atoll_operator_leader{job="atoll-operator", pod="b"}', values: 0x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="AtollOperatorDown", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count(ALERTS{alertname="AtollOperatorDown", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{}', value: 1}]
  # One failed pass is no alarm.
  - interval: 1m
    input_series:
      - {series: 'atoll_operator_failed_passes_total{job="atoll-operator", pod="bad"}', values: 0+6x20}
      - {series: 'atoll_operator_failed_passes_total{job="atoll-operator", pod="good"}', values: 0x15 1x4}
    promql_expr_test:
      - expr: count by (pod) (ALERTS{alertname="AtollOperatorFailing", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{pod="bad"}', value: 1}]
  # A first start takes under two minutes.
  - interval: 1m
    input_series:
      - {series: 'atoll_unowned_buckets{job="atoll", coordinator="bad"}', values: 16x20}
      - {series: 'atoll_unowned_buckets{job="atoll", coordinator="good"}', values: 16 16 0x18}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollBucketsUnowned", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A lease may lapse for a moment.
  - interval: 1m
    input_series:
      - {series: 'atoll_lease_valid{job="atoll", coordinator="bad"}', values: 0x20}
      - {series: 'atoll_lease_valid{job="atoll", coordinator="good"}', values: 1x19 0}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollNodeWithoutLease", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A few failures are retried.
  - interval: 1m
    input_series:
      - {series: 'atoll_request_failures_total{job="atoll", coordinator="bad"}', values: 0+50x20}
      - {series: 'atoll_request_failures_total{job="atoll", coordinator="good"}', values: 0+5x20}
      - {series: 'atoll_request_duration_seconds_count{job="atoll", coordinator="bad"}', values: 0+1000x20}
      - {series: 'atoll_request_duration_seconds_count{job="atoll", coordinator="good"}', values: 0+1000x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollRequestsFailing", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # Coordinators that are gone have no series.
  - interval: 1m
    input_series:
      - {series: 'up{job="atoll", coordinator="bad"}', values: 1x20}
      - {series: 'up{job="atoll", coordinator="good"}', values: 1x20}
      - {series: 'atoll_coordinator_leader{job="atoll", coordinator="good"}', values: 1x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollNoLeader", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A restart is no alarm.
  - interval: 1m
    input_series:
      - {series: 'up{job="atoll", coordinator="bad"}', values: 0x20}
      - {series: 'up{job="atoll", coordinator="good"}', values: 1x17 0x2}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollPodDown", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # One failover is no alarm.
  - interval: 1m
    input_series:
      - {series: 'atoll_failovers_total{job="atoll", coordinator="bad"}', values: 0+1x5 5x14}
      - {series: 'atoll_failovers_total{job="atoll", coordinator="good"}', values: 0x9 1x10}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollFrequentFailovers", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A burst is no alarm.
  - interval: 1m
    input_series:
      - {series: 'atoll_no_room{job="atoll", coordinator="bad"}', values: 1x20}
      - {series: 'atoll_no_room{job="atoll", coordinator="good"}', values: 0x17 1x2}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollNoRoom", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A short scan is no alarm.
  - interval: 1m
    input_series:
      - {series: 'atoll_memory_load_bytes{job="atoll", coordinator="bad"}', values: 95x20}
      - {series: 'atoll_memory_load_bytes{job="atoll", coordinator="good"}', values: 50x15 95x4}
      - {series: 'atoll_memory_danger_bytes{job="atoll", coordinator="bad"}', values: 90x20}
      - {series: 'atoll_memory_danger_bytes{job="atoll", coordinator="good"}', values: 90x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollLoadAtDangerLevel", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # One slow append in a thousand is no alarm.
  - interval: 1m
    input_series:
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="bad", le="0.5"}', values: 0+900x20}
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="good", le="0.5"}', values: 0+999x20}
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="bad", le="2.5"}', values: 0+1000x20}
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="good", le="2.5"}', values: 0+1000x20}
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="bad", le="+Inf"}', values: 0+1000x20}
      - {series: 'atoll_log_append_duration_seconds_bucket{job="atoll", coordinator="good", le="+Inf"}', values: 0+1000x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollSlowVolume", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  # A busy node installs every 2,048 entries.
  - interval: 1m
    input_series:
      - {series: 'atoll_log_backlog_entries{job="atoll", coordinator="bad"}', values: 0+2000x20}
      - {series: 'atoll_log_backlog_entries{job="atoll", coordinator="good"}', values: 2048x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollLogLag", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'atoll_losses{job="atoll", coordinator="bad"}', values: 0x19 1}
      - {series: 'atoll_losses{job="atoll", coordinator="good"}', values: 1x10 0x9}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollWritesMayBeLost", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'atoll_certificate_expiry_timestamp_seconds{job="atoll", coordinator="bad"}', values: 86400x20}
      - {series: 'atoll_certificate_expiry_timestamp_seconds{job="atoll", coordinator="good"}', values: 86400x5 8640000x14}
      - {series: 'atoll_certificate_expiry_timestamp_seconds{job="atoll", coordinator="plain"}', values: 0x20}
    promql_expr_test:
      - expr: count by (coordinator) (ALERTS{alertname="AtollCertificateExpires", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{coordinator="bad"}', value: 1}]
