# A whole server with its monitoring: `docker compose up`. See docs/compose.md.
name: qpc

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 256m
  pids_limit: 1024
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

x-settings: &settings
  QPC_DOMAIN: ${QPC_DOMAIN:-localhost}
  QPC_AUTH_ADDRESS: auth:5101
  QPC_DELIVERY_ADDRESS: delivery:5102
  QPC_KEY_TRANSPARENCY_ADDRESS: key-transparency:5103
  QPC_CACHE_ADDRESS: cache:5104
  QPC_FEDERATION_ADDRESS: federation:5105
  QPC_FEDERATION_ENABLED: "true"
  # After the machine restarts, Docker starts containers in no order.
  QPC_DATABASE_STARTUP_TIMEOUT: 2m
  OTEL_EXPORTER_OTLP_ENDPOINT: ${TRACES_ENDPOINT:-}

x-roles: &roles
  QPC_AUTH_DATABASE_URL_FILE: /secrets/auth/database-url
  QPC_DELIVERY_DATABASE_URL_FILE: /secrets/delivery/database-url
  QPC_KEY_TRANSPARENCY_DATABASE_URL_FILE: /secrets/key-transparency/database-url
  QPC_CACHE_DATABASE_URL_FILE: /secrets/cache/database-url
  QPC_FEDERATION_DATABASE_URL_FILE: /secrets/federation/database-url

x-backups: &backups
  QPC_DATABASE_URL_FILE: /secrets/database/url
  QPC_BACKUP_SECRETS_DIR: /secrets
  QPC_BACKUP_RECIPIENT: ${BACKUP_RECIPIENT:-}

# Each service finds its own certificate at the same place.
x-own-certificate: &own-certificate
  QPC_INTERNAL_CA: /secrets/own/ca.crt
  QPC_INTERNAL_CERT: /secrets/own/tls.crt
  QPC_INTERNAL_KEY: /secrets/own/tls.key

x-qpc: &qpc
  <<: *confined
  image: ${QPC_IMAGE:-quicprochat:0.1.0}
  # `init` builds it.
  pull_policy: never
  env_file: [{path: "${SETTINGS_FILE:-server.env}", required: false}]

x-service: &service
  <<: *qpc
  mem_limit: ${SERVICE_MEMORY:-1g}
  # Longer than `shutdown_timeout`.
  stop_grace_period: 20s
  healthcheck: {test: [CMD, qpc-server, health], interval: 3s, timeout: 5s, retries: 5, start_period: 2m}
  networks: [default, database]
  depends_on: {migrate: {condition: service_completed_successfully}}

x-once: &once
  <<: *qpc
  restart: "no"
  healthcheck: {disable: true}

services:
  init:
    <<: *once
    build:
      context: ..
      target: ${BUILD_TARGET:-runtime}
      args: {BASE_IMAGE: "${BASE_IMAGE:-debian:trixie-slim}"}
    network_mode: none
    entrypoint: [qpc-ops]
    command: [init, --secrets-dir, /secrets, --database, "postgres:5432", "--domain=${QPC_DOMAIN:-localhost}", "--host=${HOSTS:-}"]
    volumes:
      - authorities:/secrets/authorities
      - db-key:/secrets/db-key
      - sign-up:/secrets/sign-up
      - tls:/secrets/tls
      - database-secrets:/secrets/database
      - grafana-secrets:/secrets/grafana
      - gateway-secrets:/secrets/gateway
      - auth-secrets:/secrets/auth
      - delivery-secrets:/secrets/delivery
      - key-transparency-secrets:/secrets/key-transparency
      - cache-secrets:/secrets/cache
      - federation-secrets:/secrets/federation

  postgres:
    <<: *confined
    image: ${POSTGRES_IMAGE:-postgres:17}
    user: "999:999"
    group_add: ["65532"]
    # A replica of a service takes up to 13 connections.
    command: [postgres, -c, max_connections=200, -c, "shared_buffers=${POSTGRES_BUFFERS:-256MB}"]
    environment:
      POSTGRES_USER: qpc
      POSTGRES_PASSWORD_FILE: /secrets/database/password
      POSTGRES_INITDB_ARGS: --data-checksums
    mem_limit: ${POSTGRES_MEMORY:-2g}
    shm_size: 256m
    stop_grace_period: 2m
    # By TCP, since the server that initialises the folder listens only on its socket.
    healthcheck: {test: [CMD, pg_isready, -q, -h, 127.0.0.1, -U, qpc], interval: 2s, timeout: 5s, retries: 5, start_period: 5m}
    networks: [database]
    tmpfs: [/tmp, "/var/run/postgresql:uid=999,gid=999"]
    volumes:
      - postgres-data:/var/lib/postgresql/data
      - database-secrets:/secrets/database:ro
    depends_on: {init: {condition: service_completed_successfully}}

  migrate:
    <<: *once
    command: [migrate]
    environment:
      <<: [*settings, *roles]
      QPC_DATABASE_URL_FILE: /secrets/database/url
    networks: [database]
    volumes:
      - database-secrets:/secrets/database:ro
      - auth-secrets:/secrets/auth:ro
      - delivery-secrets:/secrets/delivery:ro
      - key-transparency-secrets:/secrets/key-transparency:ro
      - cache-secrets:/secrets/cache:ro
      - federation-secrets:/secrets/federation:ro
    depends_on: {postgres: {condition: service_healthy}}

  gateway:
    <<: *service
    command: [gateway]
    environment:
      <<: [*settings, *own-certificate]
      QPC_TLS_CERT: /secrets/tls/tls.crt
      QPC_TLS_KEY: /secrets/tls/tls.key
    mem_limit: ${GATEWAY_MEMORY:-2g}
    networks: [default]
    volumes:
      - gateway-secrets:/secrets/own:ro
      - ${TLS_DIR:-tls}:/secrets/tls:ro
    depends_on:
      auth: {condition: service_healthy}
      delivery: {condition: service_healthy}
      key-transparency: {condition: service_healthy}
      cache: {condition: service_started}
      federation: {condition: service_started}

  auth:
    <<: *service
    command: [auth]
    environment:
      <<: [*settings, *own-certificate]
      QPC_AUTH_DATABASE_URL_FILE: /secrets/own/database-url
      QPC_AUTH_TOKEN_FILE: /secrets/sign-up/token
      QPC_DB_KEY_FILE: /secrets/db-key/key
    volumes:
      - auth-secrets:/secrets/own:ro
      - db-key:/secrets/db-key:ro
      - sign-up:/secrets/sign-up:ro

  delivery:
    <<: *service
    command: [delivery]
    environment:
      <<: [*settings, *own-certificate]
      QPC_DELIVERY_DATABASE_URL_FILE: /secrets/own/database-url
    volumes:
      - delivery-secrets:/secrets/own:ro

  key-transparency:
    <<: *service
    command: [key-transparency]
    environment:
      <<: [*settings, *own-certificate]
      QPC_KEY_TRANSPARENCY_DATABASE_URL_FILE: /secrets/own/database-url
      QPC_KEY_TRANSPARENCY_HTTP_LISTEN: 0.0.0.0:8081
      QPC_DB_KEY_FILE: /secrets/db-key/key
    volumes:
      - key-transparency-secrets:/secrets/own:ro
      - db-key:/secrets/db-key:ro

  cache:
    <<: *service
    command: [cache]
    environment:
      <<: [*settings, *own-certificate]
      QPC_CACHE_DATABASE_URL_FILE: /secrets/own/database-url
    volumes:
      - cache-secrets:/secrets/own:ro
      - cache-data:/var/lib/qpc/cache

  federation:
    <<: *service
    command: [federation]
    environment:
      <<: [*settings, *own-certificate]
      QPC_FEDERATION_DATABASE_URL_FILE: /secrets/own/database-url
      QPC_DB_KEY_FILE: /secrets/db-key/key
    volumes:
      - federation-secrets:/secrets/own:ro
      - db-key:/secrets/db-key:ro

  # Two containers cannot share a port of the host, so this is what lets a service be scaled.
  balancer:
    <<: *confined
    image: ${NGINX_IMAGE:-nginx:1.28-alpine}
    user: "101:101"
    ports:
      - ${CLIENT_PORT:-0.0.0.0:5001}:5001/udp
      - ${CLIENT_PORT:-0.0.0.0:5001}:5001/tcp
      - ${FEDERATION_PORT:-0.0.0.0:7001}:7001
      - ${CACHE_PORT:-127.0.0.1:8080}:8080
      - ${DIRECTORY_PORT:-127.0.0.1:8081}:8081
    tmpfs: [/tmp]
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
    # It waits for open connections otherwise, and clients keep theirs.
    stop_signal: SIGTERM
    depends_on: {gateway: {condition: service_healthy}}

  # `docker compose run --rm ops ARGUMENTS` is qpc-ops.
  ops:
    <<: *once
    profiles: [ops]
    entrypoint: [qpc-ops]
    command: [doctor]
    environment:
      <<: [*settings, *roles, *backups]
      QPC_SERVER: balancer:5001
      QPC_TLS_CERT: /secrets/tls/tls.crt
      QPC_TLS_KEY: /secrets/tls/tls.key
      QPC_AUTH_TOKEN_FILE: /secrets/sign-up/token
      QPC_DB_KEY_FILE: /secrets/db-key/key
      QPC_DATABASE_URL_FILE: /secrets/database/url
    mem_limit: 1g
    networks: [default, database]
    tmpfs: [/tmp]
    # A restore and a rotation write to these.
    volumes:
      - authorities:/secrets/authorities
      - ${TLS_DIR:-tls}:/secrets/tls
      - sign-up:/secrets/sign-up
      - db-key:/secrets/db-key
      - database-secrets:/secrets/database
      - gateway-secrets:/secrets/gateway
      - auth-secrets:/secrets/auth
      - delivery-secrets:/secrets/delivery
      - key-transparency-secrets:/secrets/key-transparency
      - cache-secrets:/secrets/cache
      - federation-secrets:/secrets/federation
      - cache-data:/var/lib/qpc/cache
      - ${BACKUP_DIR:-backups}:/backups

  # Creates, verifies and prunes. See docs/backup.md.
  backup:
    <<: *qpc
    profiles: [backup]
    entrypoint: [qpc-ops]
    command: [backup, run, "--output=${BACKUP_TO:-/backups}", "--every=${BACKUP_EVERY:-24h}", "--keep=${BACKUP_KEEP:-7}"]
    environment:
      <<: [*settings, *backups]
      QPC_OPERATOR: schedule
      QPC_TLS_CERT: /secrets/tls/tls.crt
      QPC_TLS_KEY: /secrets/tls/tls.key
      QPC_AUTH_TOKEN_FILE: /secrets/sign-up/token
      QPC_DB_KEY_FILE: /secrets/db-key/key
    mem_limit: 512m
    healthcheck: {test: [CMD, test, -w, /backups], interval: 10s}
    networks: [default, database]
    volumes:
      - authorities:/secrets/authorities:ro
      - ${TLS_DIR:-tls}:/secrets/tls:ro
      - sign-up:/secrets/sign-up:ro
      - db-key:/secrets/db-key:ro
      - database-secrets:/secrets/database:ro
      - cache-data:/var/lib/qpc/cache:ro
      - ${BACKUP_DIR:-backups}:/backups
    depends_on: {gateway: {condition: service_healthy}}

  prometheus:
    <<: *confined
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=${METRICS_RETENTION:-15d}
      - --storage.tsdb.retention.size=5GB
    mem_limit: 1g
    ports: ["${PROMETHEUS_PORT:-127.0.0.1:9090}:9090"]
    volumes:
      - prometheus-data:/prometheus
      - ./prometheus.yaml:/etc/prometheus/prometheus.yaml:ro
      - ../ops/alerts:/etc/prometheus/alerts:ro

  alertmanager:
    <<: *confined
    image: ${ALERTMANAGER_IMAGE:-prom/alertmanager:v0.28.1}
    command: [--config.file=/etc/alertmanager/alertmanager.yaml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["${ALERTMANAGER_PORT:-127.0.0.1:9093}:9093"]
    volumes:
      - alertmanager-data:/alertmanager
      - ${ALERTMANAGER_CONFIG:-./alertmanager.yaml}:/etc/alertmanager/alertmanager.yaml:ro

  node-exporter:
    <<: *confined
    image: ${NODE_EXPORTER_IMAGE:-prom/node-exporter:v1.9.1}
    command:
      - --path.rootfs=/host
      - --path.procfs=/host/proc
      - --collector.disable-defaults
      - --collector.cpu
      - --collector.meminfo
      - --collector.filesystem
    volumes:
      - /:/host:ro

  grafana:
    <<: *confined
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    group_add: ["65532"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana/password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    mem_limit: 512m
    ports: ["${GRAFANA_PORT:-127.0.0.1:3000}:3000"]
    tmpfs: [/tmp]
    volumes:
      - grafana-data:/var/lib/grafana
      - grafana-secrets:/secrets/grafana:ro
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/qpc.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/qpc.yaml:ro
      - ../dashboards:/etc/grafana/dashboards:ro
    depends_on: {init: {condition: service_completed_successfully}}

  traces:
    <<: *confined
    profiles: [traces]
    image: ${TRACES_IMAGE:-jaegertracing/jaeger:2.10.0}
    environment: {JAEGER_LISTEN_HOST: 0.0.0.0}
    mem_limit: 1g
    ports: ["${TRACES_PORT:-127.0.0.1:16686}:16686"]
    tmpfs: [/tmp]

networks:
  default:
  database: {internal: true}

volumes:
  postgres-data:
  cache-data:
  backups:
  prometheus-data:
  alertmanager-data:
  grafana-data:
  authorities:
  db-key:
  sign-up:
  tls:
  database-secrets:
  grafana-secrets:
  gateway-secrets:
  auth-secrets:
  delivery-secrets:
  key-transparency-secrets:
  cache-secrets:
  federation-secrets:
