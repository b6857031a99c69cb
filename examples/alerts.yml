# Prometheus alert rules for fieldmesh nodes. Name this file under rule_files, and scrape the nodes as the job "fieldmesh".
groups:
  - name: fieldmesh
    rules:
      - alert: FieldmeshNodeDown
        expr: up{job="fieldmesh"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The node at {{ $labels.instance }} does not answer."

      - alert: FieldmeshNoFreshMap
        expr: fieldmesh_ready == 0 or fieldmesh_estimate_age_seconds > 3 * fieldmesh_estimate_interval_seconds + 5
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The node at {{ $labels.instance }} has no fresh map. Its /api/health says why."

      - alert: FieldmeshEvent
        expr: max by (job) (fieldmesh_events) > 0
        labels: { severity: critical }
        annotations:
          summary: "Several sensors see something out of the ordinary. Any node's /api/health names them."

      - alert: FieldmeshGatewayLost
        expr: min by (job, agent) (fieldmesh_agent_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Some nodes do not reach {{ $labels.agent }}, so their maps lack its sensors."

      - alert: FieldmeshNodeHasProblems
        expr: fieldmesh_problems > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} has a fault. Its /api/health gives the remedy."

      - alert: FieldmeshNotConverged
        expr: fieldmesh_estimate_converged == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The estimates at {{ $labels.instance }} do not converge."

      - alert: FieldmeshSensorInTrouble
        expr: max by (job, sensor, trouble) (fieldmesh_sensor_trouble)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Sensor {{ $labels.sensor }} has been {{ $labels.trouble }} for an hour."

      - alert: FieldmeshCertificateExpires
        expr: fieldmesh_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days."
