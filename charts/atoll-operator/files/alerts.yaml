# Alert rules for Prometheus, from the operator's view of each resource. They need no pod of a
# cluster to run.
groups:
  - name: atoll-operator
    rules:
      - alert: AtollResourceUnavailable
        expr: max by (resource_namespace, kind, name) (atoll_operator_resource_available{job="atoll-operator"}) == 0
        for: 3m
        labels: {severity: critical, namespace: "{{ $labels.resource_namespace }}"}
        annotations:
          summary: "No pod of the {{ $labels.kind }} {{ $labels.resource_namespace }}/{{ $labels.name }} serves."
          action: Read `kubectl get atoll -o wide` in that namespace, whose messages say why.
      - alert: AtollResourceFaulty
        expr: max by (resource_namespace, kind, name) (atoll_operator_resource_faulty{job="atoll-operator"}) == 1
        for: 5m
        labels: {severity: warning, namespace: "{{ $labels.resource_namespace }}"}
        annotations:
          summary: "The {{ $labels.kind }} {{ $labels.resource_namespace }}/{{ $labels.name }} will not get ready by itself."
          action: Read `kubectl get atoll -o wide` in that namespace, whose messages say what to do.
      - alert: AtollOperatorDown
        expr: absent(atoll_operator_leader{job="atoll-operator"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Atoll operator leads, so no lost pod is replaced, and no resource's status or alert is current.
          action: Get the operator's Deployment running. If it runs, its log says why it cannot use its Lease.
      - alert: AtollOperatorFailing
        expr: rate(atoll_operator_failed_passes_total{job="atoll-operator"}[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The Atoll operator keeps failing to read a namespace or to write a status.
          action: Read its log, which names the namespace and has the API server's answer.
