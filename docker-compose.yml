# Two simulated plants, a controller for each, Prometheus and Grafana. See docs/deploying.md.

x-locked: &locked
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

# All four share one build. It has no image name, so Compose never looks for it in a registry.
x-plantmpc: &plantmpc
  <<: *locked
  build: .
  init: true
  read_only: true
  tmpfs: [/tmp]
  stop_grace_period: 45s  # a controller hands its loops back before it exits

x-checks:
  timing: &timing {interval: 5s, timeout: 5s, retries: 6, start_period: 60s}
  listens: &listens >-
    import socket, sys; socket.create_connection(('127.0.0.1', sys.argv[1])).close()
  turns: &turns >-
    import http.client, sys; c = http.client.HTTPConnection('127.0.0.1', sys.argv[1]);
    c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)

# A plant in lock-step waits for its controller, and a controller waits for its plant, so they start in any order.
# The plant's watchdog learns the heartbeat's pace, so --speed is set on the controller alone.
services:
  pm6-plant:
    <<: *plantmpc
    command: plant pm6 --host 0.0.0.0 --port 4840 --lockstep --enable
    ports: ["127.0.0.1:4840:4840"]
    healthcheck:
      <<: *timing
      test: [CMD, python, -c, *listens, "4840"]

  pm6:
    <<: *plantmpc
    command: >-
      run /etc/plantmpc/controller.toml --url opc.tcp://pm6-plant:4840
      --data /data --http 0.0.0.0:8750 --speed 30
    environment: [PLANTMPC_TOKEN]
    volumes:
      - ./plant_simulators/examples/pm6:/etc/plantmpc:ro
      - pm6-data:/data
    ports: ["127.0.0.1:8750:8750"]
    depends_on: [pm6-plant]
    healthcheck:
      <<: *timing
      test: [CMD, python, -c, *turns, "8750"]

  wood-berry-plant:
    <<: *plantmpc
    command: plant wood-berry --host 0.0.0.0 --port 4841 --lockstep --enable
    ports: ["127.0.0.1:4841:4841"]
    healthcheck:
      <<: *timing
      test: [CMD, python, -c, *listens, "4841"]

  # The port is the same inside and out, so that the link which the controller prints works on the host.
  wood-berry:
    <<: *plantmpc
    command: >-
      run /etc/plantmpc/controller.toml --url opc.tcp://wood-berry-plant:4841
      --data /data --http 0.0.0.0:8751 --speed 30
    environment: [PLANTMPC_TOKEN]
    volumes:
      - ./plant_simulators/examples/wood-berry:/etc/plantmpc:ro
      - wood-berry-data:/data
    ports: ["127.0.0.1:8751:8751"]
    depends_on: [wood-berry-plant]
    healthcheck:
      <<: *timing
      test: [CMD, python, -c, *turns, "8751"]

  prometheus:
    <<: *locked
    image: prom/prometheus:v3.13.3
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    read_only: true
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus-data:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      <<: *timing
      test: [CMD, promtool, check, ready, "--url=http://127.0.0.1:9090"]

  # There is no account, and so no password: whoever reaches the port may look, and nobody may change anything.
  grafana:
    <<: *locked
    image: grafana/grafana:12.4.15
    environment:
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/plantmpc.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana-data:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    healthcheck:
      <<: *timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

volumes:
  pm6-data:
  wood-berry-data:
  prometheus-data:
  grafana-data:
