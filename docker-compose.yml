# docker compose up -d                              4 edge containers share the scenario's servers
# EDGE_SERVERS=1 docker compose up -d --scale edge=8    one server in each container
# ORIGIN=https://files.example.org/ docker compose up -d    in front of a web server or s3:// bucket
# VIEWER_PORT=8081 docker compose up -d             with the contents at / on that port
# docker compose run --rm loadgen --duration 60
# docker compose --profile failover up -d           with a standby, and a proxy on port 8080
# docker compose --profile monitoring up -d         with Prometheus and Grafana
#
# SCENARIO_DIR is mounted in the containers, and SCENARIO is a file in it or a built-in name.
# With zones, TRUSTED_PROXIES lists the networks whose X-Forwarded-For counts.

# Services that are built together must not share a tag, or Compose 2 may build it twice at once.
x-service: &service
  build: .
  # As process 1, Python would ignore SIGTERM while it starts, and reap no orphans.
  init: true
  restart: unless-stopped
  stop_grace_period: 25s
  cap_drop: [ALL]
  volumes:
    - token:/run/edgecdn
    - ${SCENARIO_DIR:-./deploy/scenario}:/scenario:ro

x-environment: &environment
  EDGECDN_TOKEN: ${EDGECDN_TOKEN:-}
  EDGECDN_TOKEN_FILE: /run/edgecdn/token
  EDGECDN_SCENARIO: ${SCENARIO:-scenario.toml}
  EDGECDN_PORT: "8000"
  EDGECDN_TRUSTED_PROXIES: ${TRUSTED_PROXIES:-}

x-health: &health
  test: [CMD, python, -S, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
  interval: 5s
  timeout: 5s
  retries: 5
  start_period: 120s

services:
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes"]
    restart: unless-stopped
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      timeout: 3s
      retries: 15

  data-center:
    <<: *service
    command: [edgecdn, data-center]
    environment:
      <<: *environment
      EDGECDN_ORIGIN: ${ORIGIN:-}
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_SESSION_TOKEN:
      AWS_REGION:
      AWS_DEFAULT_REGION:
      AWS_ENDPOINT_URL:
      AWS_EC2_METADATA_DISABLED:
      AWS_RETRY_MODE:
      AWS_MAX_ATTEMPTS:
      HTTP_PROXY:
      HTTPS_PROXY:
      NO_PROXY:
    extra_hosts:
      - host.docker.internal:host-gateway
    healthcheck: *health

  coordinator: &coordinator
    <<: *service
    image: edgecdn:local
    command: [edgecdn, coordinator]
    environment:
      <<: *environment
      EDGECDN_ORIGIN: ${ORIGIN:-}
      EDGECDN_REDIS: redis://redis:6379
      EDGECDN_DATA_CENTER: http://data-center:8000
      EDGECDN_VIEWER_PORT: "8001"
    ports:
      - 127.0.0.1:${PORT:-8000}:8000
      # Without VIEWER_PORT, Docker picks a free port.
      - 127.0.0.1:${VIEWER_PORT:-}:8001
    networks:
      default: {aliases: [coordinator-a]}
    healthcheck: *health
    depends_on:
      redis: {condition: service_healthy}
      data-center: {condition: service_started}

  standby:
    <<: *coordinator
    image: edgecdn:standby
    profiles: [failover]
    ports: []
    networks:
      # The edges try both addresses of this name, and only the leader takes them.
      default: {aliases: [coordinator, coordinator-b]}

  proxy:
    image: ${PROXY_IMAGE:-haproxy:2.8}
    profiles: [failover]
    command: [haproxy, -db, -f, /etc/edgecdn/haproxy.cfg]
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    environment:
      PROXY_BIND: ":8000"
      COORDINATOR_A: coordinator-a:8000
      COORDINATOR_B: coordinator-b:8000
      VIEWER_BIND: ":8001"
      VIEWER_PORT_A: coordinator-a:8001
      VIEWER_PORT_B: coordinator-b:8001
    volumes:
      - ./deploy/proxy:/etc/edgecdn:ro
    ports:
      - 127.0.0.1:${PROXY_PORT:-8080}:8000
      - 127.0.0.1:${PROXY_VIEWER_PORT:-}:8001
    depends_on: [coordinator, standby]

  edge:
    <<: *service
    build: {context: ., dockerfile: deploy/edge/Dockerfile}
    command: [edgecdn, edge-server]
    environment:
      <<: *environment
      EDGECDN_COORDINATOR: http://coordinator:8000
      EDGECDN_SERVERS: ${EDGE_SERVERS:-1/4}
    volumes:
      - token:/run/edgecdn
      # Each container takes the first store there that no other is using.
      - stores:/var/lib/edgecdn
    deploy:
      replicas: 4
    healthcheck: *health
    depends_on: [coordinator]

  loadgen:
    <<: *service
    image: edgecdn:local
    profiles: [loadgen]
    entrypoint: [loadgen]
    command: [--duration, "60"]
    restart: "no"
    environment:
      EDGECDN_URL: http://coordinator:8000

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    restart: unless-stopped
    volumes:
      - ./deploy/monitoring/prometheus.yml:/etc/prometheus/prometheus.yml:ro
    ports:
      - 127.0.0.1:9090:9090

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/edgecdn.json
    volumes:
      - ./deploy/monitoring/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/monitoring/dashboards:/etc/grafana/provisioning/dashboards:ro
    ports:
      - 127.0.0.1:3000:3000

volumes:
  redis:
  stores:
  token:
