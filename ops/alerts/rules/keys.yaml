# The age of each kind of key. It is the newest that any replica reports.
groups:
  - name: qpc-keys
    rules:
      # 400 days: a yearly rotation, and a month to get round to it. The certificate that clients
      # see has QpcCertificateExpiring, and may be older than the server.
      - alert: QpcKeyOld
        expr: |
          time() - max by (stack, kind) (qpc_key_created_timestamp_seconds{stack=~".+", kind!="tls"} > 0) > 34560000
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} key is {{ $value | humanizeDuration }} old."
          runbook_url: "{{ $externalLabels.runbooks }}QpcKeyOld.md"
