# From the repository's root: docker build --file deploy/Dockerfile --tag entitled .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY config config
COPY migrations migrations
COPY src src
RUN cargo build --release --locked && mkdir /data

# glibc and CA certificates, with no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/entitled /usr/local/bin/entitled
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV ENTITLED_SERVER__LISTEN=0.0.0.0:8080 \
    ENTITLED_SERVER__DATA_DIR=/data
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/local/bin/entitled", "health"]
ENTRYPOINT ["/usr/local/bin/entitled"]
CMD ["serve"]
