global:
  scrape_interval: 5s

scrape_configs:
  - job_name: coordinator
    static_configs:
      - targets: [coordinator:8000]
  - job_name: data-center
    static_configs:
      - targets: [data-center:8000]
  - job_name: edge
    dns_sd_configs:
      - {names: [edge], type: A, port: 8000, refresh_interval: 10s}
