apiVersion: 1
providers:
  - name: VPM
    type: file
    options:
      path: /etc/grafana/dashboards
