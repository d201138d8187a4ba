rule_files: [../rules/keys.yaml]
evaluation_interval: 1h
tests:
  - name: one key is never rotated, and another is, though a replica has not noticed
    interval: 1h
    input_series:
      - {series: 'qpc_key_created_timestamp_seconds{stack="a", kind="session"}', values: '_x9590 3600x20'}
      - {series: 'qpc_key_created_timestamp_seconds{stack="a", kind="tls"}', values: '_x9590 3600x20'}
      - {series: 'qpc_key_created_timestamp_seconds{stack="a", kind="db-key", instance="one"}', values: '_x9590 3600x20'}
      - {series: 'qpc_key_created_timestamp_seconds{stack="a", kind="db-key", instance="two"}', values: '_x9590 30000000x20'}
    alert_rule_test:
      - {eval_time: 400d, alertname: QpcKeyOld, exp_alerts: []}
      - eval_time: 400d4h
        alertname: QpcKeyOld
        exp_alerts:
          - exp_labels: {severity: warning, stack: a, kind: session}
            exp_annotations: {summary: "The session key is 400d 3h 0m 0s old.", runbook_url: QpcKeyOld.md}
