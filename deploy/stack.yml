# A Docker Swarm stack: one edge process on every node, and the rest on one home node.
# swarm.sh deploys it. NODE_ADDRESS is how viewers and other nodes reach a node.
version: "3.8"

x-service: &service
  image: ${IMAGE:-edgecdn:local}
  # As process 1, Python would ignore SIGTERM while it starts, and reap no orphans.
  init: true
  stop_grace_period: 25s
  secrets: [edgecdn-token]

# Edges do not read it, so they keep running when it changes.
x-scenario: &scenario
  - {source: scenario, target: /scenario/scenario.toml}

x-environment: &environment
  EDGECDN_TOKEN_FILE: /run/secrets/edgecdn-token
  EDGECDN_SCENARIO: scenario.toml

# Redis must stay with its volume, and the others at the address that viewers know.
x-at-home: &at-home
  endpoint_mode: dnsrr
  placement:
    constraints:
      - node.labels.${HOME_LABEL:?deploy with deploy/swarm.sh} == true

services:
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes"]
    volumes: [redis:/data]
    deploy: *at-home

  data-center:
    <<: *service
    command: [edgecdn, data-center]
    configs: *scenario
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS:?is not set}:8001
    ports:
      - {target: 8001, published: 8001, mode: host}
    deploy: *at-home

  coordinator:
    <<: *service
    command: [edgecdn, coordinator]
    configs: *scenario
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS}:8000
      EDGECDN_REDIS: redis://redis:6379
      EDGECDN_TRUSTED_PROXIES: ${TRUSTED_PROXIES:-}
      EDGECDN_DATA_CENTER: http://data-center:8001
    ports:
      - {target: 8000, published: 8000, mode: host}
    deploy: *at-home

  edge:
    <<: *service
    command: [edgecdn, edge-server]
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS}:8100
      EDGECDN_COORDINATOR: http://coordinator:8000
      EDGECDN_NO_ADDRESS_CHECK: "${NO_ADDRESS_CHECK:-false}"
      EDGECDN_SERVERS: ${EDGE_SERVERS:-200}
    volumes: [store:/var/lib/edgecdn]
    ports:
      - {target: 8100, published: 8100, mode: host}
    deploy:
      mode: global
      endpoint_mode: dnsrr

configs:
  scenario:
    name: ${SCENARIO_CONFIG:?deploy with deploy/swarm.sh}
    file: ${SCENARIO_FILE}

secrets:
  edgecdn-token:
    external: true

volumes:
  redis:
  store:
