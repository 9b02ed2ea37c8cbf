apiVersion: 1
providers:
  - name: nsebus
    type: file
    options: {path: /etc/grafana/dashboards}
