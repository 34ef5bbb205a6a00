# From the repository's root: docker build -f deploy/Dockerfile -t stepgate:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN cargo build --profile dist --locked --bin stepgate && install -d -m 0700 /empty

FROM debian:bookworm-slim
# The roots for calls to providers, mail servers and stores.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /build/target/dist/stepgate /usr/local/bin/stepgate
COPY --from=build --chown=10001:10001 /empty /var/lib/stepgate
ENV STEPGATE_POLICY=/etc/stepgate/policies \
    STEPGATE_CERTS=/etc/stepgate/certs \
    STEPGATE_STATE=/var/lib/stepgate/state \
    STEPGATE_LISTEN=0.0.0.0:8080 \
    STEPGATE_ADMIN_LISTEN=0.0.0.0:9901 \
    STEPGATE_LOG_FORMAT=json
USER 10001:10001
VOLUME /var/lib/stepgate
EXPOSE 8080
ENTRYPOINT ["stepgate"]
CMD ["run"]
