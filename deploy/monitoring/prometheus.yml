global:
  scrape_interval: 5s

scrape_configs:
  - job_name: coordinator
    dns_sd_configs:
      - {names: [coordinator], type: A, port: 8000, refresh_interval: 10s}
  - job_name: data-center
    static_configs:
      - targets: [data-center:8000]
  - job_name: edge
    dns_sd_configs:
      - {names: [edge], type: A, port: 8000, refresh_interval: 10s}
