ARG GO_IMAGE=golang:1.26-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${GO_IMAGE} AS build
ENV CGO_ENABLED=0 GOTOOLCHAIN=auto
WORKDIR /src
COPY . .
RUN ["go", "build", "-trimpath", "-ldflags=-s -w", "-o", "/svcbproxy", "./cmd/svcbproxy"]

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /svcbproxy /svcbproxy
USER 65532:65532
EXPOSE 3128
HEALTHCHECK --interval=5s --timeout=4s --start-period=5s CMD ["/svcbproxy", "health"]
ENTRYPOINT ["/svcbproxy"]
