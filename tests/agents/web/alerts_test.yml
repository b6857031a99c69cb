# For `promtool test rules`. Every fault begins after ten minutes.
rule_files: [../../../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="fieldmesh",instance="a"}', values: 1x10 0x100 }
      - { series: 'fieldmesh_ready{job="fieldmesh",instance="b"}', values: 1x10 0x100 }
      - { series: 'fieldmesh_estimate_age_seconds{job="fieldmesh",instance="c"}', values: 50x10 60+60x100 }
      - { series: 'fieldmesh_estimate_interval_seconds{job="fieldmesh",instance="c"}', values: 60x110 }
      - { series: 'fieldmesh_agent_up{job="fieldmesh",instance="b",agent="a"}', values: 1x10 0x100 }
      - { series: 'fieldmesh_agent_up{job="fieldmesh",instance="c",agent="a"}', values: 1x110 }
      - { series: 'fieldmesh_events{job="fieldmesh",instance="b"}', values: 0x10 1x100 }
      - { series: 'fieldmesh_problems{job="fieldmesh",instance="b"}', values: 0x10 2x100 }
      - { series: 'fieldmesh_estimate_converged{job="fieldmesh",instance="c"}', values: 1x10 0x100 }
      - { series: 'fieldmesh_sensor_trouble{job="fieldmesh",instance="c",sensor="7",trouble="silent"}', values: _x10 1x100 }
      - { series: 'fieldmesh_certificate_expiry_timestamp_seconds{job="fieldmesh",instance="c"}', values: 2592660x110 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 9m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 100m
        exp_samples:
          - { labels: '{alertname="FieldmeshNodeDown"}', value: 1 }
          - { labels: '{alertname="FieldmeshNoFreshMap"}', value: 2 }
          - { labels: '{alertname="FieldmeshEvent"}', value: 1 }
          - { labels: '{alertname="FieldmeshGatewayLost"}', value: 1 }
          - { labels: '{alertname="FieldmeshNodeHasProblems"}', value: 1 }
          - { labels: '{alertname="FieldmeshNotConverged"}', value: 1 }
          - { labels: '{alertname="FieldmeshSensorInTrouble"}', value: 1 }
          - { labels: '{alertname="FieldmeshCertificateExpires"}', value: 1 }
