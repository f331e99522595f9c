# docs/containers.md has the steps.
services:
  gateway:
    build: ../..
    environment:
      STORE_SECRET: ${STORE_SECRET:?put it in .env}
      ADMIN_TOKEN: ${ADMIN_TOKEN:?put it in .env}
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:9090:9090"
    volumes:
      - ./config:/etc/tcx-gateway:ro
      - store:/var/lib/tcx-gateway
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 35s # longer than drain_timeout
    restart: unless-stopped
    depends_on: [api]

  # Put your API here. It publishes no port, so it is reached only through the gateway.
  api:
    image: traefik/whoami
    command: ["--port", "8000"]

volumes:
  store:
