# From the repository's root: docker build --file deploy/Dockerfile --tag entitled .

# The runtime base needs CA certificates, and a glibc as new as the build base's. This one has no shell.
ARG BUILD_BASE=rust:1.95-trixie
ARG RUNTIME_BASE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_BASE} AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY config config
COPY migrations migrations
COPY src src
RUN cargo build --release --locked && mkdir /data

FROM ${RUNTIME_BASE} AS runtime
COPY --from=build /source/target/release/entitled /usr/local/bin/entitled
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV ENTITLED_SERVER__LISTEN=0.0.0.0 \
    ENTITLED_SERVER__DATA_DIR=/data \
    ENTITLED_DATABASE__REQUIRE_VOLUME=true
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/local/bin/entitled", "health"]
ENTRYPOINT ["/usr/local/bin/entitled"]
CMD ["serve"]
