# The options that the examples leave alone.
domain: chat.example.org
production: true
image:
  repository: example/quicprochat
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
  pullSecrets: [pull]
listenAddress: "[::]"
config:
  gateway: {max_connections: 4000000000, buffer_size: 536870912}
  auth: {open_sign_up: true, burned_name_hold: 1year 6months}
  log: {level: "warn,qpc_delivery=debug"}
  federation:
    allow: ["*.example.org"]
    private_networks: [10.1.0.0/16]
    peers:
      - {domain: b.example, address: "b.example:7001"}
traces:
  OTEL_EXPORTER_OTLP_ENDPOINT: http://collector.monitoring:4318
  OTEL_TRACES_SAMPLER_ARG: 0.01
dbKey: {existingSecret: vault, key: wrap}
signUpToken: {existingSecret: vault, key: invite}
tls:
  source: certManager
  hosts: [chat.example.org, 192.0.2.1, "2001:db8::1"]
  issuerRef: {name: public}
internalTls:
  source: existing
  existingSecrets:
    gateway: own-gateway
    auth: own-auth
    delivery: own-delivery
    keyTransparency: own-key-transparency
    cache: own-cache
    federation: own-federation
postgresql: {source: existing, existingSecret: vault, key: owner, caSecret: database-ca}
pod:
  annotations: {example.org/budget: 1000000}
  labels: {example.org/audited: true}
  nodeSelector: {example.org/rack: 7}
  tolerations: [{key: chat, operator: Exists}]
  priorityClassName: important
  env: [{name: RUST_BACKTRACE, value: 1}]
gateway:
  pod:
    topologySpreadConstraints:
      - {topologyKey: example.org/rack, maxSkew: 1, whenUnsatisfiable: DoNotSchedule}
    affinity:
      nodeAffinity:
        preferredDuringSchedulingIgnoredDuringExecution:
          - weight: 1
            preference: {matchExpressions: [{key: example.org/edge, operator: Exists}]}
  service:
    type: LoadBalancer
    split: true
    annotations: {example.org/shared-address: true}
    loadBalancerIP: 192.0.2.1
    loadBalancerClass: example.org/balancer
    ipFamilyPolicy: PreferDualStack
keyTransparency:
  service: {enabled: true, type: NodePort, nodePort: 30081, externalTrafficPolicy: Cluster}
cache:
  autoscaling: {enabled: true}
  service: {type: LoadBalancer, loadBalancerSourceRanges: [192.0.2.0/24]}
  tlsSecret: cache-public
  store: s3
  s3: {bucket: files, prefix: /chat/, region: eu-west-1, ambientCredentials: true}
  serviceAccountAnnotations: {example.org/role: cache}
federation:
  service: {enabled: true}
  tlsSecret: federation-public
  caSecret: federation-ca
networkPolicy:
  metricsFrom: []
  cacheFrom: [{ipBlock: {cidr: 192.0.2.0/24}}]
backup:
  enabled: true
  passphraseSecret: backup-passphrase
  scratchSecret: scratch-database
  store: s3
  s3: {bucket: backups, prefix: /chat/, region: eu-west-1, ambientCredentials: true}
  serviceAccountAnnotations: {example.org/role: backup}
