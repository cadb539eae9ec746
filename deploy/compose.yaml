# One router's agent, with Prometheus and Grafana. Edit agent.toml, then, in this folder:
#   GRAFANA_PASSWORD=... docker compose up -d
# All share the host's network, which the agent must see. Only the server listens beyond loopback.

x-vpm: &vpm
  build: ..
  network_mode: host
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  agent:
    <<: *vpm
    cap_add: [BPF, PERFMON, NET_ADMIN, NET_RAW]
    ulimits:
      memlock: -1
    volumes: ["state:/var/lib/vpm", "./agent.toml:/etc/vpm/agent.toml:ro"]

  # These two need keys and peers first. Then start them with --profile peering.
  server:
    <<: *vpm
    profiles: [peering]
    command: [vpm, serve]
    volumes: ["state:/var/lib/vpm"]

  collector:
    <<: *vpm
    profiles: [peering]
    command: [vpm, collect]
    volumes: ["state:/var/lib/vpm"]

  prometheus:
    image: prom/prometheus:v2.53.0
    network_mode: host
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:11.1.0
    network_mode: host
    restart: unless-stopped
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/vpm.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/vpm.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/vpm.json:ro
      - grafana:/var/lib/grafana

volumes:
  state:
  prometheus:
  grafana:
