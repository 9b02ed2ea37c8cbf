# promtool test rules alerts.test.yml. Each test holds a series that must fire beside one that must not.
rule_files: [alerts.yml]
# The values are a minute apart. tests/deploy runs them again with a scrape every 15 s.
evaluation_interval: 1m

tests:
  - name: a service that vanishes, unless a twin is left
    interval: 1m
    input_series:
      - {series: 'nsebus_healthy{service="receive-fo", instance="a"}', values: 1 1 stale}
      - {series: 'nsebus_healthy{service="decode", instance="b"}', values: 1 1 stale}
      - {series: 'nsebus_healthy{service="decode", instance="c"}', values: 1x40}
      - {series: 'nsebus_healthy{service="simulator", instance="d"}', values: 1 1 stale}
    alert_rule_test:
      - {eval_time: 2m, alertname: NsebusServiceGone}
      - {eval_time: 10m, alertname: NsebusNothingScraped}
      - eval_time: 10m
        alertname: NsebusServiceGone
        exp_alerts:
          - exp_labels: {severity: critical, service: receive-fo}
            exp_annotations: {summary: No receive-fo is running}

  - name: nothing to scrape
    alert_rule_test:
      - eval_time: 6m
        alertname: NsebusNothingScraped
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Prometheus sees no nsebus service}

  - name: a stall, but not a start
    interval: 1m
    input_series:
      - {series: 'nsebus_healthy{service="decode"}', values: 1 1 0x10}
      - {series: 'nsebus_healthy{service="process"}', values: 0 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: NsebusServiceStalled}
      - eval_time: 3m
        alertname: NsebusServiceStalled
        exp_alerts:
          - exp_labels: {severity: critical, service: decode}
            exp_annotations: {summary: "decode is alive, but makes no progress"}

  - name: silence is critical only when every receiver of the source has it
    interval: 1m
    input_series:
      - {series: 'nsebus_silent{source="fo", instance="a"}', values: 1x10}
      - {series: 'nsebus_silent{source="fo", instance="b"}', values: 0x10}
      - {series: 'nsebus_silent{source="snapshot", instance="c"}', values: 1x10}
    alert_rule_test:
      - eval_time: 3m
        alertname: NsebusSourceSilent
        exp_alerts:
          - exp_labels: {severity: critical, source: snapshot}
            exp_annotations: {summary: "No receiver hears snapshot, though it is open"}
      - eval_time: 3m
        alertname: NsebusReceiverSilent
        exp_alerts:
          - exp_labels: {severity: warning, source: fo, instance: a}
            exp_annotations: {summary: One receiver of fo hears nothing}

  - name: a spool that grows or is stuck, but not a busy or a draining one
    interval: 1m
    input_series:
      - {series: 'nsebus_spool_bytes{source="fo"}', values: 0+9000x24}
      - {series: 'nsebus_spool_bytes{source="snapshot"}', values: 500x24}
      - {series: 'nsebus_spool_bytes{source="draining"}', values: 900000-9000x24}
      - {series: 'nsebus_spool_bytes{source="busy"}', values: 5 9 4 8 5 9 4 8 5 9 4 8 5 9 4 8 5 9 4 8 5 9 4 8 5}
      - {series: 'nsebus_spool_acks_total{source="fo"}', values: 7x24}
      - {series: 'nsebus_spool_bytes{source="ever-busier"}', values: 5+1x24}
      - {series: 'nsebus_spool_acks_total{source="ever-busier"}', values: 0+9000x24}
      - {series: 'nsebus_spool_bytes{source="idle"}', values: 0x24}
    alert_rule_test:
      - eval_time: 4m
        alertname: NsebusSpoolBacklog
        exp_alerts:
          - exp_labels: {severity: critical, source: fo}
            exp_annotations: {summary: fo is held in the spool}
          - exp_labels: {severity: critical, source: snapshot}
            exp_annotations: {summary: snapshot is held in the spool}

  - name: a full spool, and then its losses
    interval: 1m
    input_series:
      - {series: 'nsebus_spool_full{source="fo"}', values: 0 1x5}
      - {series: 'nsebus_spool_drops_total{source="fo"}', values: 0 0 0 40 90}
    alert_rule_test:
      - {eval_time: 0m, alertname: NsebusSpoolFull}
      - eval_time: 1m
        alertname: NsebusSpoolFull
        exp_alerts:
          - exp_labels: {severity: critical, source: fo}
            exp_annotations: {summary: The disk of fo's spool takes no more}
      - {eval_time: 2m, alertname: NsebusSpoolDrops}
      - eval_time: 3m
        alertname: NsebusSpoolDrops
        exp_alerts:
          - exp_labels: {severity: critical, source: fo}
            exp_annotations: {summary: Data of fo is lost to a full spool}

  - name: one drop or dead letter fires, and then clears
    interval: 1m
    input_series:
      - {series: 'nsebus_kernel_drops_total{source="fo"}', values: 0 0 1x20}
      - {series: 'nsebus_dead_letters_total{source="fo", reason="CHECKSUM"}', values: 0 0 1x20}
      - {series: 'nsebus_dead_letters_total{source="fo", reason="BAD_FIELD"}', values: 0x22}
    alert_rule_test:
      - eval_time: 2m
        alertname: NsebusKernelDrops
        exp_alerts:
          - exp_labels: {severity: warning, source: fo}
            exp_annotations: {summary: The kernel drops datagrams of fo}
      - eval_time: 2m
        alertname: NsebusDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning, source: fo, reason: CHECKSUM}
            exp_annotations: {summary: "fo has dead letters: CHECKSUM"}
      - {eval_time: 15m, alertname: NsebusKernelDrops}
      - {eval_time: 15m, alertname: NsebusDeadLetters}

  - name: gaps and lag, but not a filled gap or the old figures of a spare decoder
    interval: 1m
    input_series:
      - {series: 'nsebus_decoder_shards{instance="a"}', values: 8x5}
      - {series: 'nsebus_decoder_shards{instance="spare"}', values: 0x5}
      - {series: 'nsebus_missing_messages{source="fo", instance="a"}', values: 7x5}
      - {series: 'nsebus_missing_messages{source="corporate-v1", instance="a"}', values: 0 0 3 0 0 0}
      - {series: 'nsebus_missing_messages{source="snapshot", instance="spare"}', values: 2x5}
      - {series: 'nsebus_decoder_lag_records{source="fo", instance="a"}', values: 5000x5}
      - {series: 'nsebus_decoder_lag_records{source="stockwise", instance="a"}', values: 20x5}
      - {series: 'nsebus_decoder_lag_records{source="snapshot", instance="spare"}', values: 5000x5}
      - {series: 'nsebus_source_waiting{source="fo", instance="a"}', values: 1x5}
      - {series: 'nsebus_source_waiting{source="snapshot", instance="spare"}', values: 1x5}
    alert_rule_test:
      - eval_time: 4m
        alertname: NsebusSourceWaiting
        exp_alerts:
          - exp_labels: {severity: critical, source: fo}
            exp_annotations: {summary: The decoders cannot go on with fo}
      - eval_time: 4m
        alertname: NsebusOpenGap
        exp_alerts:
          - exp_labels: {severity: warning, source: fo}
            exp_annotations: {summary: 7 messages of fo are missing}
      - eval_time: 4m
        alertname: NsebusDecoderBehind
        exp_alerts:
          - exp_labels: {severity: critical, source: fo}
            exp_annotations: {summary: The decoders are 5000 records behind fo}

  - name: slow publishing
    interval: 1m
    input_series:
      - {series: 'nsebus_publish_delay_seconds_bucket{source="fo", le="2.5"}', values: 0+10x10}
      - {series: 'nsebus_publish_delay_seconds_bucket{source="fo", le="10"}', values: 0+100x10}
      - {series: 'nsebus_publish_delay_seconds_bucket{source="fo", le="+Inf"}', values: 0+100x10}
      - {series: 'nsebus_publish_delay_seconds_bucket{source="snapshot", le="2.5"}', values: 0+90x10}
      - {series: 'nsebus_publish_delay_seconds_bucket{source="snapshot", le="10"}', values: 0+100x10}
      - {series: 'nsebus_publish_delay_seconds_bucket{source="snapshot", le="+Inf"}', values: 0+100x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: NsebusPublishingSlow
        exp_alerts:
          - exp_labels: {severity: warning, source: fo}
            exp_annotations: {summary: fo takes seconds from receipt to publishing}

  - name: transactions that keep failing, but not the few of a rebalance
    interval: 1m
    input_series:
      - {series: 'nsebus_transactions_total{outcome="failed"}', values: 0 2x9 2+5x10}
      - {series: 'nsebus_transactions_total{outcome="committed"}', values: 0+3000x21}
    alert_rule_test:
      - {eval_time: 5m, alertname: NsebusTransactionsFailing}
      - eval_time: 18m
        alertname: NsebusTransactionsFailing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The decoders' transactions keep failing}

  - name: processors that stay behind
    interval: 1m
    input_series:
      - {series: 'nsebus_processor_lag_records{instance="a"}', values: 150000x5}
      - {series: 'nsebus_processor_lag_records{instance="b"}', values: 0 0 150000x3}
    alert_rule_test:
      - {eval_time: 3m, alertname: NsebusProcessorBehind}
      - eval_time: 5m
        alertname: NsebusProcessorBehind
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The processors are 300000 records behind}

  - name: a partition whose last stable offset is stuck, as two services see it
    interval: 1m
    input_series:
      - {series: 'nsebus_stuck_partition_seconds{topic="nse.internal.checkpoints", partition="0"}', values: 0x5}
      - {series: 'nsebus_stuck_partition_seconds{topic="nse.fo.quote", partition="3", instance="a"}', values: _ _ 45+60x3}
      - {series: 'nsebus_stuck_partition_seconds{topic="nse.fo.quote", partition="3", instance="b"}', values: _ _ 50+60x3}
    alert_rule_test:
      - {eval_time: 1m, alertname: NsebusPartitionStuck}
      - eval_time: 4m
        alertname: NsebusPartitionStuck
        exp_alerts:
          - exp_labels: {severity: critical, topic: nse.fo.quote, partition: "3"}
            exp_annotations: {summary: "An open transaction holds up nse.fo.quote, partition 3"}

  - name: a gateway that stays behind on one topic
    interval: 1m
    input_series:
      - {series: 'nsebus_gateway_stale{topic="latest", instance="a"}', values: 0 0 1x3}
      - {series: 'nsebus_gateway_stale{topic="results", instance="a"}', values: 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: NsebusGatewayStale}
      - eval_time: 4m
        alertname: NsebusGatewayStale
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: A gateway is not level with Kafka}

  - name: an archive that keeps failing, but not one failed run
    interval: 1m
    input_series:
      - {series: 'nsebus_archive_failing{prefix="broken"}', values: 1x190}
      - {series: 'nsebus_archive_failing{prefix="once"}', values: 1x15 0x174}
      - {series: 'nsebus_archive_success_timestamp_seconds{prefix="once"}', values: 0+60x190}
      - {series: 'nsebus_archive_success_timestamp_seconds{prefix="stuck"}', values: 60x190}
    alert_rule_test:
      - eval_time: 25m
        alertname: NsebusArchiveFailing
        exp_alerts:
          - exp_labels: {severity: warning, prefix: broken}
            exp_annotations: {summary: The archive of broken fails}
      - {eval_time: 170m, alertname: NsebusArchiveBehind}
      - eval_time: 185m
        alertname: NsebusArchiveBehind
        exp_alerts:
          - exp_labels: {severity: critical, prefix: broken}
            exp_annotations: {summary: broken has not been archived for three hours}
          - exp_labels: {severity: critical, prefix: stuck}
            exp_annotations: {summary: stuck has not been archived for three hours}
