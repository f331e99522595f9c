# docs/containers.md says how to run the image.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# The last four are for the profile-guided build. The LLVM must be that of this Rust.
# Debian's mirrors keep only the newest version of a package.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates cmake tzdata llvm-22 nghttp2-client nginx-light wrk \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN scripts/pgo \
    && install -D target/pgo/tcx-gateway /out/tcx-gateway \
    && mkdir /out/data

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/share/zoneinfo /usr/share/zoneinfo
COPY --from=build /out/tcx-gateway /usr/local/bin/
COPY --from=build --chown=10001:10001 /out/data /var/lib/tcx-gateway
USER 10001:10001
# Every command finds gateway.toml here.
WORKDIR /etc/tcx-gateway
VOLUME /var/lib/tcx-gateway
EXPOSE 8080 9090
HEALTHCHECK --interval=10s --timeout=5s CMD ["tcx-gateway", "health"]
ENTRYPOINT ["tcx-gateway"]
CMD ["run"]
