# nginx with HTTPS, two replicas and PostgreSQL. docs/deploying.md has the steps.
name: entitled

x-replica: &replica
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s
  depends_on:
    postgres: { condition: service_healthy }
  volumes: ["./entitled.toml:/etc/entitled.toml:ro"]
  environment:
    ENTITLED_CONFIG: /etc/entitled.toml
    ENTITLED_SERVER__TRUSTED_PROXIES: 172.28.0.10
    ENTITLED_MICROSOFT__CLIENT_SECRET: ${CLIENT_SECRET:?set it in .env}
    ENTITLED_DATABASE__URL: postgres://entitled:${POSTGRES_PASSWORD:?set it in .env}@postgres/entitled
    ENTITLED_DATABASE__ENCRYPTION_KEYS: ${ENCRYPTION_KEYS:?set it in .env}
    ENTITLED_AUTH__SERVICES__BACKEND__TOKEN: ${BACKEND_TOKEN:?set it in .env}
    ENTITLED_AUTH__SERVICES__SUPPORT__TOKEN: ${SUPPORT_TOKEN:?set it in .env}

services:
  nginx:
    image: nginx:1.28-alpine
    restart: unless-stopped
    ports: ["443:443"]
    depends_on: [entitled-1, entitled-2]
    volumes:
      - ./nginx.conf:/etc/nginx/conf.d/default.conf:ro
      - ./tls:/etc/nginx/tls:ro
    networks: { default: { ipv4_address: 172.28.0.10 }, edge: {} }

  # Fixed addresses, since nginx looks their names up only when it starts.
  entitled-1:
    <<: *replica
    networks: { default: { ipv4_address: 172.28.0.11 } }
  entitled-2:
    <<: *replica
    networks: { default: { ipv4_address: 172.28.0.12 } }

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: entitled
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=entitled]
      interval: 5s

networks:
  default:
    ipam:
      config: [{ subnet: 172.28.0.0/24, ip_range: 172.28.0.128/25 }]
  # Without IPv6 here, Docker relays IPv6 players from one address, and they share one rate limit. Needs Docker 27.
  edge:
    enable_ipv6: true

volumes:
  postgres:
