global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: nsebus
    # By name, since a scaled service has an address for each replica.
    dns_sd_configs:
      - type: A
        port: 9464
        refresh_interval: 10s
        names:
          - simulator
          - registry
          - receiver-fo
          - receiver-corporate-v1
          - receiver-corporate-v2
          - receiver-snapshot
          - receiver-stockwise
          - decoder
          - processor
          - archive
          - gateway
