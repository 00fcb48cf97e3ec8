# Freshrank with an external Redis. Set the three secrets first, in the environment or in .env:
#
#   for name in FRESHRANK_API_KEY FRESHRANK_ADMIN_KEY REDIS_PASSWORD; do
#     echo "$name=$(openssl rand -hex 24)"
#   done > .env
#   docker compose up --build

x-restricted: &restricted
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  freshrank:
    <<: *restricted
    build: .
    image: freshrank
    command: [serve]
    environment:
      FRESHRANK_API_KEY: ${FRESHRANK_API_KEY:?set it to a random key}
      FRESHRANK_ADMIN_KEY: ${FRESHRANK_ADMIN_KEY:?set it to another random key}
      FRESHRANK_REDIS_URL: redis://:${REDIS_PASSWORD:?set it to random letters and digits}@redis:6379/0
    ports: ["127.0.0.1:8000:8000"]
    # Scratch files only: everything that must last is in Redis.
    volumes: ["scratch:/data"]
    # Tables that do not fit here are mapped from the volume instead.
    shm_size: 1gb
    stop_grace_period: 60s
    depends_on:
      redis:
        condition: service_healthy

  redis:
    <<: *restricted
    image: redis:7.2-bookworm
    user: redis
    command:
      - redis-server
      - --bind
      - 0.0.0.0
      - --port
      - "6379"
      - --dir
      - /data
      - --requirepass
      - ${REDIS_PASSWORD:?set it to random letters and digits}
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --save
      - ""
      - --maxmemory-policy
      - noeviction
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it to random letters and digits}
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 5s
      start_period: 10m

volumes:
  scratch:
  redis:
