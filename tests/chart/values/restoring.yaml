# A new release that is being restored from a volume.
backup:
  enabled: true
  recipients: [age1fwhs6fwjxfzm9yk064ecdrnxus53n0p7mlk340pjxuffdppxl5rsv9rzvd]
  volume: {existingClaim: old-backups}
restore: {archive: qpc-localhost-20261224T031700Z.tar.age, identitySecret: backup-identity}
gateway:
  autoscaling: {enabled: true}
