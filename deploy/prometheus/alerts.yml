# Each alert has a section of docs/runbook.md. No rule names a job, so any way of scraping will do.
groups:
  - name: nsebus-services
    rules:
      # A stopped container leaves service discovery, so `up == 0` would not see it go.
      - alert: NsebusServiceGone
        expr: >-
          group by (service) (last_over_time(nsebus_healthy{service!="simulator"}[1d]))
          unless group by (service) (nsebus_healthy)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No {{ $labels.service }} is running"}
      - alert: NsebusNothingScraped
        expr: absent(nsebus_healthy)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Prometheus sees no nsebus service}
      - alert: NsebusServiceStalled
        expr: nsebus_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.service }} is alive, but makes no progress"}

  - name: nsebus-receivers
    rules:
      # The receiver knows the calendar, so this is quiet at night and on holidays.
      - alert: NsebusSourceSilent
        expr: min by (source) (nsebus_silent) == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No receiver hears {{ $labels.source }}, though it is open"}
      - alert: NsebusReceiverSilent
        expr: nsebus_silent == 1 and on (source) min by (source) (nsebus_silent) == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "One receiver of {{ $labels.source }} hears nothing"}
      - alert: NsebusKernelDrops
        expr: increase(nsebus_kernel_drops_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The kernel drops datagrams of {{ $labels.source }}"}
      # A busy feed always has a little on its way, and by chance that may grow for several scrapes.
      - alert: NsebusSpoolBacklog
        expr: >-
          nsebus_spool_bytes > 0 and resets(nsebus_spool_bytes[150s]) == 0
          unless increase(nsebus_spool_acks_total[150s]) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.source }} is held in the spool"}
      - alert: NsebusSpoolFull
        expr: nsebus_spool_full == 1
        labels: {severity: critical}
        annotations: {summary: "The disk of {{ $labels.source }}'s spool takes no more"}
      - alert: NsebusSpoolDrops
        expr: increase(nsebus_spool_drops_total[5m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Data of {{ $labels.source }} is lost to a full spool"}

  - name: nsebus-pipeline
    rules:
      # Each decoder sees every gap, and one that has lost its shards keeps an old figure.
      - alert: NsebusOpenGap
        expr: max by (source) (nsebus_missing_messages and on (instance) nsebus_decoder_shards > 0) > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} messages of {{ $labels.source }} are missing"}
      - alert: NsebusDeadLetters
        expr: sum by (source, reason) (increase(nsebus_dead_letters_total[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} has dead letters: {{ $labels.reason }}"}
      - alert: NsebusSourceWaiting
        expr: max by (source) (nsebus_source_waiting and on (instance) nsebus_decoder_shards > 0) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The decoders cannot go on with {{ $labels.source }}"}
      - alert: NsebusDecoderBehind
        expr: max by (source) (nsebus_decoder_lag_records and on (instance) nsebus_decoder_shards > 0) > 1000
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The decoders are {{ $value }} records behind {{ $labels.source }}"}
      - alert: NsebusPublishingSlow
        expr: histogram_quantile(0.5, sum by (source, le) (rate(nsebus_publish_delay_seconds_bucket[5m]))) > 2.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.source }} takes seconds from receipt to publishing"}
      - alert: NsebusTransactionsFailing
        expr: sum(increase(nsebus_transactions_total{outcome="failed"}[10m])) > 10
        labels: {severity: warning}
        annotations: {summary: The decoders' transactions keep failing}
      - alert: NsebusPartitionStuck
        expr: max by (topic, partition) (nsebus_stuck_partition_seconds) > 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "An open transaction holds up {{ $labels.topic }}, partition {{ $labels.partition }}"}
      - alert: NsebusProcessorBehind
        expr: sum(nsebus_processor_lag_records) > 200000
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The processors are {{ $value }} records behind"}
      # It runs every 15 minutes, so this is two failures in a row.
      - alert: NsebusArchiveFailing
        expr: nsebus_archive_failing == 1
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "The archive of {{ $labels.prefix }} fails"}
      # A service that has never succeeded has no such time, and fails instead.
      - alert: NsebusArchiveBehind
        expr: >-
          time() - max by (prefix) (nsebus_archive_success_timestamp_seconds) > 3 * 3600
          or min by (prefix) (min_over_time(nsebus_archive_failing[3h])) == 1
          and max by (prefix) (nsebus_archive_failing offset 3h)
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.prefix }} has not been archived for three hours"}
      - alert: NsebusGatewayStale
        expr: max by (instance) (nsebus_gateway_stale) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: A gateway is not level with Kafka}
