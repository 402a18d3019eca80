# For promtool test rules. Series that no case expects are near misses.
rule_files: [../../../charts/godwit/monitoring/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'godwit_volume_condition{namespace="shop",volume="db",condition="Ready"}', values: 1 0 1 1 0x5 1x5}
      - {series: 'godwit_volume_epoch{namespace="shop",volume="db"}', values: 3x15}
      - {series: 'godwit_volume_condition{namespace="shop",volume="new",condition="Ready"}', values: 0x15}
      - {series: 'godwit_volume_epoch{namespace="shop",volume="new"}', values: 0x15}
      - {series: 'godwit_volume_condition{namespace="shop",volume="lost",condition="Ready"}', values: 1x3 0x5 1x5}
      - {series: 'godwit_volume_condition{namespace="shop",volume="lost",condition="StatusLost"}', values: 1x15}
      - {series: 'godwit_volume_epoch{namespace="shop",volume="lost"}', values: 0x15}
    alert_rule_test:
      - {alertname: GodwitVolumeUnavailable, eval_time: 3m, exp_alerts: []}
      - {alertname: GodwitVolumeUnavailable, eval_time: 12m, exp_alerts: []}
      - alertname: GodwitVolumeUnavailable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, volume: db}
            exp_annotations:
              summary: Volume shop/db does not serve.
              runbook_url: docs/runbooks.md#godwitvolumeunavailable
          - exp_labels: {severity: critical, namespace: shop, volume: lost}
            exp_annotations:
              summary: Volume shop/lost does not serve.
              runbook_url: docs/runbooks.md#godwitvolumeunavailable

  - interval: 1m
    input_series:
      - {series: 'godwit_volume_requests_in_flight{namespace="shop",volume="db",node="a"}', values: 8x15}
      - {series: 'godwit_volume_request_seconds_count{namespace="shop",volume="db",node="a",op="write"}', values: 0+100x4 400x10}
      - {series: 'godwit_volume_request_seconds_count{namespace="shop",volume="db",node="a",op="read"}', values: 0x15}
      - {series: 'godwit_volume_requests_in_flight{namespace="shop",volume="well",node="a"}', values: 0x15}
      - {series: 'godwit_volume_request_seconds_count{namespace="shop",volume="well",node="a",op="write"}', values: 7x15}
    alert_rule_test:
      - {alertname: GodwitVolumeStalled, eval_time: 5m, exp_alerts: []}
      - alertname: GodwitVolumeStalled
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, volume: db, node: a}
            exp_annotations:
              summary: Requests to volume shop/db on a get no answer.
              runbook_url: docs/runbooks.md#godwitvolumestalled

  - interval: 1m
    input_series:
      - {series: 'godwit_volume_request_errors_total{namespace="shop",volume="db",node="a",op="write"}', values: 0x4 3x20}
    alert_rule_test:
      - {alertname: GodwitVolumeErrors, eval_time: 4m, exp_alerts: []}
      - {alertname: GodwitVolumeErrors, eval_time: 20m, exp_alerts: []}
      - alertname: GodwitVolumeErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, volume: db}
            exp_annotations:
              summary: Requests to volume shop/db have failed.
              runbook_url: docs/runbooks.md#godwitvolumeerrors

  - interval: 1m
    input_series:
      - {series: 'godwit_volume_condition{namespace="shop",volume="db",pod="first",condition="Degraded"}', values: 1x8 stale}
      - {series: 'godwit_volume_condition{namespace="shop",volume="db",pod="second",condition="Degraded"}', values: _x9 1x10}
      - {series: 'godwit_volume_condition{namespace="shop",volume="well",condition="Degraded"}', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: GodwitVolumeDegraded, eval_time: 14m, exp_alerts: []}
      - alertname: GodwitVolumeDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, volume: db}
            exp_annotations:
              summary: Volume shop/db has fewer copies in sync than it asks for.
              runbook_url: docs/runbooks.md#godwitvolumedegraded

  - interval: 1m
    input_series:
      - {series: 'godwit_volume_condition{namespace="shop",volume="db",condition="Damaged"}', values: 0x2 1x4 0x4}
    alert_rule_test:
      - {alertname: GodwitVolumeDamaged, eval_time: 2m, exp_alerts: []}
      - {alertname: GodwitVolumeDamaged, eval_time: 9m, exp_alerts: []}
      - alertname: GodwitVolumeDamaged
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: shop, volume: db}
            exp_annotations:
              summary: Volume shop/db has blocks that a scrub could not mend.
              runbook_url: docs/runbooks.md#godwitvolumedamaged

  - interval: 1m
    input_series:
      - {series: 'godwit_replica_failovers_total{namespace="shop",volume="db",node="a"}', values: 0x60 1x19 2x20}
      - {series: 'godwit_replica_failovers_total{namespace="shop",volume="db",node="b"}', values: 0x70 1x30}
    alert_rule_test:
      - {alertname: GodwitVolumeFailingOver, eval_time: 75m, exp_alerts: []}
      - alertname: GodwitVolumeFailingOver
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, volume: db}
            exp_annotations:
              summary: Volume shop/db has failed over three times or more in an hour.
              runbook_url: docs/runbooks.md#godwitvolumefailingover

  - interval: 1m
    input_series:
      - {series: 'godwit_node_condition{node="a",condition="Ready"}', values: 0x15}
      - {series: 'godwit_node_condition{node="b",condition="Ready"}', values: 0x5 1x10}
    alert_rule_test:
      - {alertname: GodwitNodeDown, eval_time: 9m, exp_alerts: []}
      - alertname: GodwitNodeDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: The agent on a is not running, or cannot reach the API server.
              runbook_url: docs/runbooks.md#godwitnodedown

  - interval: 1m
    input_series:
      - {series: 'godwit_node_condition{node="a",condition="Ready"}', values: 1x20}
      - {series: 'godwit_node_condition{node="b",condition="Ready"}', values: 1x20}
      - {series: 'godwit_node_condition{node="down",condition="Ready"}', values: 0x20}
      - {series: 'godwit_pool_capacity_bytes{node="b"}', values: 100x20}
    alert_rule_test:
      - {alertname: GodwitNodeNotScraped, eval_time: 14m, exp_alerts: []}
      - alertname: GodwitNodeNotScraped
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: The agent on a runs, and Prometheus has none of its metrics.
              runbook_url: docs/runbooks.md#godwitnodenotscraped

  - interval: 1m
    input_series:
      - {series: 'godwit_node_condition{node="a",condition="SpaceLow"}', values: 1x15}
      - {series: 'godwit_node_condition{node="b",condition="SpaceLow"}', values: 1x5 0x10}
    alert_rule_test:
      - {alertname: GodwitPoolFilling, eval_time: 9m, exp_alerts: []}
      - alertname: GodwitPoolFilling
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: The pool on a is past its warning level.
              runbook_url: docs/runbooks.md#godwitpoolfilling

  - interval: 1m
    input_series:
      - {series: 'godwit_pool_free_bytes{node="a"}', values: 4500-5x60}
      - {series: 'godwit_pool_free_bytes{node="slow"}', values: 4500-1x60}
      - {series: 'godwit_pool_free_bytes{node="roomy"}', values: 9900-20x60}
      - {series: 'godwit_pool_capacity_bytes{node="a"}', values: 10000x60}
      - {series: 'godwit_pool_capacity_bytes{node="slow"}', values: 10000x60}
      - {series: 'godwit_pool_capacity_bytes{node="roomy"}', values: 10000x60}
    alert_rule_test:
      - {alertname: GodwitPoolWillFill, eval_time: 20m, exp_alerts: []}
      - alertname: GodwitPoolWillFill
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: At its recent pace, the pool on a fills within a day.
              runbook_url: docs/runbooks.md#godwitpoolwillfill

  - interval: 1m
    input_series:
      - {series: 'godwit_pool_free_bytes{node="a"}', values: 10-1x10}
      - {series: 'godwit_pool_capacity_bytes{node="a"}', values: 100x10}
    alert_rule_test:
      - {alertname: GodwitPoolAlmostFull, eval_time: 5m, exp_alerts: []}
      - alertname: GodwitPoolAlmostFull
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, node: a}
            exp_annotations:
              summary: The pool on a has less than 5% free.
              runbook_url: docs/runbooks.md#godwitpoolalmostfull

  - interval: 1m
    input_series:
      - {series: 'godwit_replica_checksum_errors_total{namespace="shop",volume="db",node="a"}', values: 0x4 1x70}
      - {series: 'godwit_scrub_bad_blocks_total{node="b"}', values: 0x4 2x70}
      - {series: 'godwit_replica_checksum_errors_total{namespace="shop",volume="db",node="b"}', values: 0x75}
    alert_rule_test:
      - {alertname: GodwitDiskCorrupting, eval_time: 4m, exp_alerts: []}
      - {alertname: GodwitDiskCorrupting, eval_time: 70m, exp_alerts: []}
      - alertname: GodwitDiskCorrupting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: The disk of a has returned bad data.
              runbook_url: docs/runbooks.md#godwitdiskcorrupting
          - exp_labels: {severity: warning, node: b}
            exp_annotations:
              summary: The disk of b has returned bad data.
              runbook_url: docs/runbooks.md#godwitdiskcorrupting

  - interval: 1m
    input_series:
      - {series: 'godwit_scrub_last_completed_timestamp_seconds{namespace="shop",volume="db",node="a"}', values: 0x600}
      - {series: 'godwit_scrub_last_completed_timestamp_seconds{namespace="shop",volume="well",node="a"}', values: 0+60x600}
      - {series: 'godwit_scrub_interval_seconds{node="a"}', values: 3600x600}
      - {series: 'godwit_scrub_last_completed_timestamp_seconds{namespace="shop",volume="db",node="off"}', values: 0x600}
      - {series: 'godwit_scrub_interval_seconds{node="off"}', values: 0x600}
    alert_rule_test:
      - {alertname: GodwitScrubOverdue, eval_time: 7h, exp_alerts: []}
      - alertname: GodwitScrubOverdue
        eval_time: 9h
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: A copy on a has gone two intervals without a whole scrub.
              runbook_url: docs/runbooks.md#godwitscruboverdue

  - interval: 1m
    input_series:
      - {series: 'godwit_certificate_expiry_timestamp_seconds{node="a"}', values: 5184600x40}
      - {series: 'godwit_certificate_expiry_timestamp_seconds{node="b"}', values: 20736000x40}
    alert_rule_test:
      - {alertname: GodwitCertificateExpiring, eval_time: 9m, exp_alerts: []}
      - alertname: GodwitCertificateExpiring
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, node: a}
            exp_annotations:
              summary: The certificate of a has less than 60 days left.
              runbook_url: docs/runbooks.md#godwitcertificateexpiring

  - interval: 1m
    input_series:
      - {series: 'godwit_controller_leader{pod="first"}', values: 1x2 0x20}
      - {series: 'godwit_controller_leader{pod="second"}', values: 0x3 1x6 0x12}
    alert_rule_test:
      - {alertname: GodwitControllerDown, eval_time: 9m, exp_alerts: []}
      - alertname: GodwitControllerDown
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No Godwit controller leads, or Prometheus does not scrape it.
              runbook_url: docs/runbooks.md#godwitcontrollerdown

  - interval: 1m
    input_series:
      - {series: 'godwit_schedule_condition{namespace="shop",schedule="nightly",condition="Ready"}', values: 0x40}
      - {series: 'godwit_schedule_condition{namespace="shop",schedule="hourly",condition="Ready"}', values: 0x10 1x30}
    alert_rule_test:
      - {alertname: GodwitScheduleFailing, eval_time: 29m, exp_alerts: []}
      - alertname: GodwitScheduleFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, schedule: nightly}
            exp_annotations:
              summary: Schedule shop/nightly is not making checkpoints on time.
              runbook_url: docs/runbooks.md#godwitschedulefailing

  - interval: 1m
    input_series:
      - {series: 'godwit_repository_condition{repository="default",condition="Degraded"}', values: 1x40}
      - {series: 'godwit_repository_condition{repository="default",condition="Ready"}', values: 1x40}
      - {series: 'godwit_repository_condition{repository="bucket",condition="Ready"}', values: 0x40}
      - {series: 'godwit_repository_condition{repository="mended",condition="Degraded"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: GodwitRepositoryDegraded, eval_time: 29m, exp_alerts: []}
      - alertname: GodwitRepositoryDegraded
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, repository: bucket}
            exp_annotations:
              summary: Repository bucket needs attention.
              runbook_url: docs/runbooks.md#godwitrepositorydegraded
          - exp_labels: {severity: warning, repository: default}
            exp_annotations:
              summary: Repository default needs attention.
              runbook_url: docs/runbooks.md#godwitrepositorydegraded

  - interval: 1m
    input_series:
      - {series: 'godwit_volume_condition{namespace="shop",volume="db",condition="Mirrored"}', values: 0x20}
      - {series: 'godwit_volume_condition{namespace="shop",volume="well",condition="Mirrored"}', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: GodwitMirrorBehind, eval_time: 14m, exp_alerts: []}
      - alertname: GodwitMirrorBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, volume: db}
            exp_annotations:
              summary: The far copy of volume shop/db is behind, or of no use.
              runbook_url: docs/runbooks.md#godwitmirrorbehind

  - interval: 1m
    input_series:
      - {series: 'godwit_migration_phase{namespace="shop",migration="move",phase="Switching"}', values: 1x5 stale}
      - {series: 'godwit_migration_phase{namespace="shop",migration="move",phase="PostCopy"}', values: _x6 1x40}
      - {series: 'godwit_migration_phase{namespace="shop",migration="long",phase="Copying"}', values: 1x45}
    alert_rule_test:
      - {alertname: GodwitMigrationUnfinished, eval_time: 29m, exp_alerts: []}
      - alertname: GodwitMigrationUnfinished
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, migration: move}
            exp_annotations:
              summary: Migration shop/move has switched, and its data still needs both sites.
              runbook_url: docs/runbooks.md#godwitmigrationunfinished
