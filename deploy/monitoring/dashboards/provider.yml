apiVersion: 1
providers:
  - {name: edgecdn, type: file, options: {path: /etc/grafana/provisioning/dashboards}}
