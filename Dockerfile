ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG NODE_IMAGE=debian:bookworm-slim
ARG RUNTIME_IMAGE=busybox:stable

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY configs configs
COPY src src
# A static binary runs on any base. Naming the target keeps the flag away from macros, which cannot be static.
RUN RUSTFLAGS="-C target-feature=+crt-static" \
    cargo install --locked --path . --profile "$PROFILE" --target host-tuple --root /out \
    && rm -rf target

# One node of contrib/docker/compose.yaml, whose radio needs more of `ip` than BusyBox has.
FROM ${NODE_IMAGE} AS node
RUN if ! command -v bridge || ! command -v ping; then \
        apt-get update && apt-get install -y --no-install-recommends iproute2 iputils-ping \
        && rm -rf /var/lib/apt/lists; \
    fi
COPY --from=build /out/bin/manetd /usr/local/bin/
COPY contrib/docker/mesh-node /usr/local/bin/
ENTRYPOINT ["mesh-node"]

# BusyBox brings a shell, ip, ping and traceroute for `lab exec`.
FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/manetd /usr/local/bin/
ENTRYPOINT ["manetd"]
CMD ["--help"]
