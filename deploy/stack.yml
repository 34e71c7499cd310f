# A Docker Swarm stack: one edge process on every node, and the rest on the manager.
# docs/deployment.md has the commands. NODE_ADDRESS is how viewers and other nodes reach a node.
version: "3.8"

x-service: &service
  image: ${IMAGE:-edgecdn:local}
  stop_grace_period: 25s
  secrets: [edgecdn-token]
  configs:
    - {source: scenario, target: /scenario/scenario.toml}

x-environment: &environment
  EDGECDN_TOKEN_FILE: /run/secrets/edgecdn-token
  EDGECDN_SCENARIO: scenario.toml

x-on-the-manager: &on-the-manager
  endpoint_mode: dnsrr
  placement:
    constraints: [node.role == manager]

services:
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes"]
    volumes: [redis:/data]
    deploy: *on-the-manager

  data-center:
    <<: *service
    command: [edgecdn, data-center]
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS:?is not set}:8001
    ports:
      - {target: 8001, published: 8001, mode: host}
    deploy: *on-the-manager

  coordinator:
    <<: *service
    command: [edgecdn, coordinator]
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS}:8000
      EDGECDN_REDIS: redis://redis:6379
      EDGECDN_DATA_CENTER: http://data-center:8001
    ports:
      - {target: 8000, published: 8000, mode: host}
    deploy: *on-the-manager

  edge:
    <<: *service
    command: [edgecdn, edge-server]
    environment:
      <<: *environment
      EDGECDN_ADVERTISE: http://${NODE_ADDRESS}:8100
      EDGECDN_COORDINATOR: http://coordinator:8000
      EDGECDN_SERVERS: ${EDGE_SERVERS:-200}
    volumes: [store:/var/lib/edgecdn]
    ports:
      - {target: 8100, published: 8100, mode: host}
    deploy:
      mode: global
      endpoint_mode: dnsrr

configs:
  scenario:
    file: ${SCENARIO_FILE:-./scenario/scenario.toml}

secrets:
  edgecdn-token:
    external: true

volumes:
  redis:
  store:
