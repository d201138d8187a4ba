# Backups. Every replica of auth reports the same time, which is 0 until there has been one.
groups:
  - name: qpc-backups
    rules:
      # 26 hours: a daily one, and time to make it. With `for`, a new server has as long as a slow backup.
      - alert: QpcBackupOld
        expr: |
          time() - max by (stack) (qpc_backup_verified_timestamp_seconds{stack=~".+"}) > 93600
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "No backup of the last 26 hours has been verified."
          runbook_url: "{{ $externalLabels.runbooks }}QpcBackupOld.md"
      # 3 days. A trial that has never had a backup wakes nobody.
      - alert: QpcBackupOld
        expr: |
          time() - max by (stack) (qpc_backup_verified_timestamp_seconds{stack=~".+"} != 0) > 259200
        for: 2h
        labels: {severity: critical}
        annotations:
          summary: "The newest verified backup is {{ $value | humanizeDuration }} old."
          runbook_url: "{{ $externalLabels.runbooks }}QpcBackupOld.md"
