services:
  # nginx does not start without a certificate, so this writes a placeholder if there is none.
  placeholder:
    image: rehydrated
    command: [bootstrap]
    user: root
    env_file: container.env
    volumes: [data:/data]

  web:
    image: nginx
    container_name: web
    # Not unless-stopped: after any signal, Docker would leave it off at the next boot.
    restart: always
    depends_on:
      placeholder: { condition: service_completed_successfully }
    ports: ["80:80", "443:443"]
    volumes:
      - ./nginx.conf:/etc/nginx/conf.d/default.conf:ro
      - data:/etc/acme:ro
      - ./www:/var/www/html:ro

  acme:
    image: rehydrated
    # For the engine's socket, whose group differs from host to host.
    user: root
    restart: unless-stopped
    depends_on: [web]
    env_file: container.env
    environment:
      ACME_HOOK: /usr/share/rehydrated/hooks/restart-containers.sh
      RESTART_CONTAINERS: web:HUP
      ACME_SERVED_AT: web:443
    volumes:
      - data:/data
      - ./www:/www
      - /var/run/docker.sock:/var/run/docker.sock

volumes:
  data:
