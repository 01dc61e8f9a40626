# docker compose up                   one proxy, on 127.0.0.1:3128
# docker compose --profile fleet up   also two replicas behind HAProxy, on 127.0.0.1:3138, with a shared Unbound
#
# docs/deployment.md describes both, and the variables.

x-proxy: &proxy
  build:
    context: .
    args:
      GO_IMAGE: ${GO_IMAGE:-golang:1.26-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-scratch}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 40s # more than drain-delay and drain-timeout together

# A connection to a published port comes from the network's gateway, so the network itself is the client.
x-listener: &listener
  SVCBPROXY_LISTEN: 0.0.0.0:3128
  SVCBPROXY_CLIENTS: 172.30.46.0/24

x-replica: &replica
  <<: *proxy
  profiles: [fleet]
  depends_on: [unbound]
  environment:
    <<: *listener
    SVCBPROXY_ADMIN: 0.0.0.0:3129
    SVCBPROXY_PROXY_PROTOCOL: 172.30.46.10
    SVCBPROXY_DNS: 172.30.46.53
    SVCBPROXY_DRAIN_DELAY: 3s

x-fleet-build: &fleet-build
  context: deploy/fleet
  args:
    DEBIAN_IMAGE: ${DEBIAN_IMAGE:-debian:bookworm-slim}

services:
  proxy:
    <<: *proxy
    environment: *listener
    ports: ["127.0.0.1:${PROXY_PORT:-3128}:3128"]

  replica-a:
    <<: *replica
    networks: {default: {ipv4_address: 172.30.46.11}}
  replica-b:
    <<: *replica
    networks: {default: {ipv4_address: 172.30.46.12}}

  balancer:
    profiles: [fleet]
    build: {<<: *fleet-build, target: haproxy}
    restart: unless-stopped
    ports: ["127.0.0.1:${FLEET_PORT:-3138}:3128"]
    networks: {default: {ipv4_address: 172.30.46.10}}

  unbound:
    profiles: [fleet]
    build: {<<: *fleet-build, target: unbound}
    restart: unless-stopped
    networks: {default: {ipv4_address: 172.30.46.53}}

networks:
  default:
    ipam:
      config:
        - {subnet: 172.30.46.0/24, ip_range: 172.30.46.128/25}
