# One machine: `docker compose up -d --build`, then http://localhost:8000. See docs/reference/operations.md.

x-hawkes: &hawkes
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}

x-settings: &settings
  HAWKES_KAFKA: kafka:19092
  HAWKES_REDIS: redis://redis:6379/0
  HAWKES_PARTITIONS: ${HAWKES_PARTITIONS:-8}
  HAWKES_HOST: 0.0.0.0
  HAWKES_METRICS_PORT: "8000"
  # Ports are published on loopback only. A token, if you set one, is asked for all the same.
  HAWKES_NO_TOKEN: "on"
  HAWKES_TOKEN: ${HAWKES_TOKEN:-}

x-probe: &probe
  test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
  interval: 15s
  timeout: 10s
  retries: 4
  start_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    stop_grace_period: 60s
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      CLUSTER_ID: aGF3a2VzLXN0cmVhbS0wMQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "336"  # Two horizons, so that lost state can be rebuilt.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      retries: 8
      start_period: 30s

  redis:
    image: redis:7.4.6-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    restart: unless-stopped
    stop_grace_period: 60s
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 3s
      retries: 5
      start_period: 5m  # It answers LOADING while it reads its AOF.

  # No port and no name of its own, so that `--scale worker=N` works.
  worker:
    <<: *hawkes
    command: [hawkes, worker]
    environment:
      <<: *settings
      HAWKES_ALERTS: ${HAWKES_ALERTS:-}
      HAWKES_QUIET_AFTER: ${HAWKES_QUIET_AFTER:-}
    healthcheck: *probe

  dashboard:
    <<: *hawkes
    command: [hawkes, serve, --host, 0.0.0.0, --port, "8000", --data, /var/lib/hawkes]
    volumes: ["history:/var/lib/hawkes"]
    environment:
      <<: *settings
      HAWKES_EDIT_TOKEN: ${HAWKES_EDIT_TOKEN:-}
    ports: ["127.0.0.1:8000:8000"]
    healthcheck: *probe

  notify:
    <<: *hawkes
    profiles: [notify]
    command: [hawkes, notify]
    environment:
      <<: *settings
      HAWKES_WEBHOOK: ${HAWKES_WEBHOOK:-}
      HAWKES_SLACK: ${HAWKES_SLACK:-}
      HAWKES_DISCORD: ${HAWKES_DISCORD:-}
      HAWKES_TEAMS: ${HAWKES_TEAMS:-}
      HAWKES_CAPS: ${HAWKES_CAPS:-}
      HAWKES_NOTICES: ${HAWKES_NOTICES:-}
      HAWKES_DASHBOARD_URL: ${HAWKES_DASHBOARD_URL:-http://localhost:8000}
    healthcheck: *probe

  demo:
    <<: *hawkes
    profiles: [demo]
    command: [sh, -c, "hawkes simulate --posts 20000 --duration 10h | hawkes ingest - --speed 60"]
    environment: *settings
    restart: "no"

  bluesky:
    <<: *hawkes
    profiles: [bluesky]
    command: [hawkes, ingest, bluesky]
    environment: *settings
    volumes: ["bluesky:/var/lib/hawkes"]

  # Any live sources, such as SOURCES="bluesky hackernews". Use it in place of the profile above.
  sources:
    <<: *hawkes
    profiles: [sources]
    command: hawkes ingest ${SOURCES:-hackernews}
    environment:
      <<: *settings
      HAWKES_MASTODON_TOKEN: ${HAWKES_MASTODON_TOKEN:-}
      HAWKES_X_TOKEN: ${HAWKES_X_TOKEN:-}
      HAWKES_X_BUDGET: ${HAWKES_X_BUDGET:-0}
    volumes: ["bluesky:/var/lib/hawkes"]  # It holds every cursor, and X's ledger.

volumes:
  kafka:
  redis:
  history:
  bluesky:
