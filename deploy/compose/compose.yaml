# Two gateways on PostgreSQL and Redis, behind HAProxy and in front of your app. See docs/guides/deploying.md.
x-gateway: &gateway
  image: stepgate:0.1.0
  environment:
    STEPGATE_POSTGRES: postgres://stepgate:${POSTGRES_PASSWORD:?set it in .env}@postgres/stepgate?sslmode=disable
    STEPGATE_REDIS: redis://:${REDIS_PASSWORD:?set it in .env}@redis
    STEPGATE_MASTER_KEY: ${STEPGATE_MASTER_KEY:?set it in .env}
    STEPGATE_ADMIN_TOKEN: ${STEPGATE_ADMIN_TOKEN:?set it in .env}
    STEPGATE_PROXY_PROTOCOL: 172.29.80.2
    STEPGATE_DRAIN_DELAY: 5s
  networks: [front, app, stores]
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: { nofile: 131072 }
  stop_grace_period: 45s
  restart: unless-stopped

services:
  gateway-1:
    <<: *gateway
    volumes: ["./policies:/etc/stepgate/policies:ro", "gateway-1:/var/lib/stepgate"]
    ports: ["127.0.0.1:9901:9901"]

  gateway-2:
    <<: *gateway
    volumes: ["./policies:/etc/stepgate/policies:ro", "gateway-2:/var/lib/stepgate"]
    ports: ["127.0.0.1:9902:9901"]

  balancer:
    image: haproxy:3.2
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["8080:8080"]
    networks:
      front: { ipv4_address: 172.29.80.2 }
    restart: unless-stopped

  # It publishes no port, and shares a network with the gateways alone.
  app:
    image: ${APP_IMAGE:?set it in .env}
    networks: [app]
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: stepgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, stepgate]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [stores]
    restart: unless-stopped

  redis:
    image: redis:7
    command: [--requirepass, "${REDIS_PASSWORD:?set it in .env}", --appendonly, "yes", --maxmemory-policy, noeviction]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30
    volumes: ["redis:/data"]
    networks: [stores]
    restart: unless-stopped

networks:
  front:
    ipam:
      # The balancer's address is outside the range from which the others get theirs.
      config: [{ subnet: 172.29.80.0/24, ip_range: 172.29.80.128/25 }]
  app: {}
  stores: { internal: true }

volumes:
  gateway-1: {}
  gateway-2: {}
  postgres: {}
  redis: {}
