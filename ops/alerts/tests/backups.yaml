rule_files: [../rules/backups.yaml]
evaluation_interval: 1h
tests:
  - name: a daily backup takes three hours, twice, and then there is no other
    interval: 1h
    input_series:
      - {series: 'qpc_backup_verified_timestamp_seconds{stack="a", instance="one"}', values: '3600x27 90000x100'}
      # It has not reached the database since it started.
      - {series: 'qpc_backup_verified_timestamp_seconds{stack="a", instance="two"}', values: '0x128'}
    alert_rule_test:
      - {eval_time: 28h, alertname: QpcBackupOld, exp_alerts: []}
      - {eval_time: 52h, alertname: QpcBackupOld, exp_alerts: []}
      - eval_time: 55h
        alertname: QpcBackupOld
        exp_alerts:
          - exp_labels: {severity: warning, stack: a}
            exp_annotations: {summary: "No backup of the last 26 hours has been verified.", runbook_url: QpcBackupOld.md}
      - eval_time: 101h
        alertname: QpcBackupOld
        exp_alerts:
          - exp_labels: {severity: warning, stack: a}
            exp_annotations: {summary: "No backup of the last 26 hours has been verified.", runbook_url: QpcBackupOld.md}
          - exp_labels: {severity: critical, stack: a}
            exp_annotations: {summary: "The newest verified backup is 3d 4h 0m 0s old.", runbook_url: QpcBackupOld.md}

  - name: there has never been one
    interval: 1h
    input_series:
      - {series: 'qpc_backup_verified_timestamp_seconds{stack="a", instance="one"}', values: '0x128'}
    alert_rule_test:
      - eval_time: 101h
        alertname: QpcBackupOld
        exp_alerts:
          - exp_labels: {severity: warning, stack: a}
            exp_annotations: {summary: "No backup of the last 26 hours has been verified.", runbook_url: QpcBackupOld.md}
