# For a cluster with CloudNativePG, cert-manager and the Prometheus Operator. Create the Secrets first:
#   kubectl create secret generic qpc-s3 --from-file=access-key --from-file=secret-key
#   kubectl create secret generic qpc-backup-s3 --from-file=access-key --from-file=secret-key
#   kubectl create secret generic qpc-backup --from-file=passphrase
domain: chat.example.org
production: true

tls:
  source: certManager
  issuerRef: {kind: ClusterIssuer, name: public}
internalTls:
  source: certManager

postgresql:
  source: cloudNativePG
  cloudNativePG:
    spec:
      # No newer than the pg_dump in our image. Or name one in imageName.
      imageCatalogRef: {apiGroup: postgresql.cnpg.io, kind: ClusterImageCatalog, name: postgresql, major: 17}
  maxConnections: 400
  storage: {size: 50Gi}
  resources:
    requests: {cpu: 1, memory: 2Gi}
    limits: {memory: 2Gi}

gateway:
  replicas: 2
  autoscaling: {enabled: true, maxReplicas: 8}
  resources:
    requests: {cpu: 500m, memory: 512Mi}
  service: {type: LoadBalancer}
auth:
  replicas: 2
delivery:
  replicas: 2
  autoscaling: {enabled: true, maxReplicas: 4}
  resources:
    requests: {cpu: 500m, memory: 256Mi}
keyTransparency:
  replicas: 2
cache:
  replicas: 2
  store: s3
  s3:
    bucket: qpc-files
    endpoint: https://s3.example.org
    existingSecret: qpc-s3
federation:
  replicas: 2
  service: {enabled: true}

backup:
  enabled: true
  # Keep a copy outside the cluster. Better, give `recipients` in its place.
  passphraseSecret: qpc-backup
  store: s3
  s3:
    bucket: qpc-backups
    endpoint: https://s3.elsewhere.example.org
    existingSecret: qpc-backup-s3

config:
  federation:
    public_address: federation.chat.example.org:7001

monitoring:
  serviceMonitor: {enabled: true}
  prometheusRule: {enabled: true}
  dashboards: {enabled: true}
