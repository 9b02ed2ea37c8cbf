# The whole pipeline against the simulator: docker compose up --build --scale decoder=3
# docs/deploying.md explains it, and how to point it at NSE.
name: nsebus

x-environment: &environment
  NSEBUS_KAFKA__BOOTSTRAP_SERVERS: kafka:29092
  NSEBUS_ARCHIVE__LOCATION: /archive
  NSEBUS_MONITOR__HOST: 0.0.0.0
  NSEBUS_MONITOR__PORT: "9464"

x-nsebus: &nsebus
  image: nsebus
  pull_policy: never
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: *environment
  # Compose only reports ill health. It restarts nothing for it.
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - >-
        import http.client, os;
        monitor = http.client.HTTPConnection('127.0.0.1', os.environ['NSEBUS_MONITOR__PORT']);
        monitor.request('GET', '/health');
        raise SystemExit(monitor.getresponse().status != 200)
    interval: 5s
    timeout: 3s
    start_period: 60s

# These read the sources, passwords and keys that the simulator writes when it starts.
x-pipeline: &pipeline
  <<: *nsebus
  environment:
    <<: *environment
    NSEBUS_CONFIG: /shared/nsebus.toml
  volumes: ["shared:/shared:ro", "archive:/archive:ro"]
  depends_on:
    kafka: {condition: service_healthy}
    simulator: {condition: service_healthy}

# A receiver does not wait for Kafka: until that answers, it spools. Each source has a folder of the volume.
x-receiver: &receiver
  <<: *pipeline
  volumes: ["shared:/shared:ro", "spool:/var/lib/nsebus"]
  depends_on:
    simulator: {condition: service_healthy}

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:29092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:29092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_RETENTION_MINUTES: "2147483647"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_ABORT_TIMED_OUT_TRANSACTION_CLEANUP_INTERVAL_MS: "1000"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:29092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  simulator:
    <<: *nsebus
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    hostname: simulator
    command: [simulate, --host, 0.0.0.0, --ttl, "1", --folder, /shared, --speed, "${SIMULATOR_SPEED:-10}"]
    volumes: ["shared:/shared"]

  registry:
    <<: *nsebus
    command: [registry, --host, 0.0.0.0, --port, "8081"]
    ports: ["127.0.0.1:8081:8081"]

  receiver-fo: {<<: *receiver, command: [receive, fo]}
  receiver-corporate-v1: {<<: *receiver, command: [receive, corporate-v1]}
  receiver-corporate-v2: {<<: *receiver, command: [receive, corporate-v2]}
  receiver-snapshot: {<<: *receiver, command: [receive, snapshot]}
  receiver-stockwise: {<<: *receiver, command: [receive, stockwise]}

  decoder: {<<: *pipeline, command: [decode]}
  processor: {<<: *pipeline, command: [process]}
  archive:
    <<: *pipeline
    command: [archive, --daily]
    volumes: ["shared:/shared:ro", "archive:/archive"]

  # It needs a token, so it starts only when asked: NSEBUS_GATEWAY__TOKEN=... docker compose --profile gateway up
  gateway:
    <<: *pipeline
    profiles: [gateway]
    command: [gateway, --host, 0.0.0.0, --port, "8080"]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      <<: *environment
      NSEBUS_CONFIG: /shared/nsebus.toml
      NSEBUS_GATEWAY__TOKEN: ${NSEBUS_GATEWAY__TOKEN:-}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    # Anyone on this machine may look, and there is no administrator's password to leave at its default.
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/nsebus.json

volumes:
  archive:
  kafka:
  prometheus:
  shared:
  spool:
