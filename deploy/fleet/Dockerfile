ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${DEBIAN_IMAGE} AS haproxy
RUN command -v haproxy || (apt-get update && apt-get install -y --no-install-recommends haproxy)
COPY haproxy.cfg /etc/haproxy/haproxy.cfg
USER 65532:65532
STOPSIGNAL SIGUSR1
CMD ["haproxy", "-W", "-db", "-f", "/etc/haproxy/haproxy.cfg"]

FROM ${DEBIAN_IMAGE} AS unbound
RUN command -v unbound || (apt-get update && apt-get install -y --no-install-recommends unbound dns-root-data)
COPY unbound.conf /etc/unbound/unbound.conf
# Docker lets any user open port 53 in a container.
USER 65532:65532
CMD ["unbound", "-d", "-p", "-c", "/etc/unbound/unbound.conf"]
