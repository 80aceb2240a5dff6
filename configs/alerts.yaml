# Prometheus alert rules. They expect the scrape job to be named `replica`.
groups:
  - name: replica
    rules:
      - alert: ReplicaDown
        expr: up{job="replica"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} can't be scraped"
      - alert: ReplicaFailsRequests
        expr: sum by (instance) (rate(replica_request_seconds_count{status=~"500|507"}[10m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails requests. Check its disk and its log."
      - alert: ReplicaHasNoBroker
        expr: replica_broker_connected == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} works alone, since its broker is out of reach"
      - alert: ReplicaCannotPull
        expr: replica_peers{state="failing"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} differs from a peer, and can't pull from it"
      - alert: ReplicaHasWarnings
        expr: replica_healthy == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Run `replica status` on {{ $labels.instance }}"
      - alert: ReplicaQuarantineGrows
        expr: min_over_time(replica_quarantined[10m]) > replica_quarantined offset 1h
        labels: {severity: warning}
        annotations:
          summary: "Run `replica quarantine list` on {{ $labels.instance }}"
      - alert: ReplicaKeyIsOld
        expr: replica_key_age_seconds > 90 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The key of {{ $labels.instance }} is over 90 days old"
