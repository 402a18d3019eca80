# A Prometheus rule file. Each alert has an entry in docs/runbooks.md, and a test
# in test/monitoring/testdata/alerts_test.yaml.
groups:
  - name: godwit-volumes
    rules:
      # A volume that has yet to serve for the first time holds no data.
      - alert: GodwitVolumeUnavailable
        expr: |
          max by (namespace, volume) (godwit_volume_condition{condition="Ready"}) == 0
          and on (namespace, volume)
          (godwit_volume_epoch > 0 or godwit_volume_condition{condition="StatusLost"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} does not serve.
          runbook_url: docs/runbooks.md#godwitvolumeunavailable
      - alert: GodwitVolumeStalled
        expr: |
          sum by (namespace, volume, node) (godwit_volume_requests_in_flight) > 0
          and sum by (namespace, volume, node) (rate(godwit_volume_request_seconds_count[3m])) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Requests to volume {{ $labels.namespace }}/{{ $labels.volume }} on {{ $labels.node }} get no answer.
          runbook_url: docs/runbooks.md#godwitvolumestalled
      - alert: GodwitVolumeErrors
        expr: sum by (namespace, volume) (increase(godwit_volume_request_errors_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Requests to volume {{ $labels.namespace }}/{{ $labels.volume }} have failed.
          runbook_url: docs/runbooks.md#godwitvolumeerrors
      - alert: GodwitVolumeDegraded
        expr: max by (namespace, volume) (godwit_volume_condition{condition="Degraded"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} has fewer copies in sync than it asks for.
          runbook_url: docs/runbooks.md#godwitvolumedegraded
      - alert: GodwitVolumeDamaged
        expr: max by (namespace, volume) (godwit_volume_condition{condition="Damaged"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} has blocks that a scrub could not mend.
          runbook_url: docs/runbooks.md#godwitvolumedamaged
      # The threshold allows for the extrapolation in increase().
      - alert: GodwitVolumeFailingOver
        expr: sum by (namespace, volume) (increase(godwit_replica_failovers_total[1h])) > 2.5
        labels: {severity: warning}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} has failed over three times or more in an hour.
          runbook_url: docs/runbooks.md#godwitvolumefailingover
  - name: godwit-nodes
    rules:
      - alert: GodwitNodeDown
        expr: max by (node) (godwit_node_condition{condition="Ready"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent on {{ $labels.node }} is not running, or cannot reach the API server.
          runbook_url: docs/runbooks.md#godwitnodedown
      - alert: GodwitNodeNotScraped
        expr: |
          max by (node) (godwit_node_condition{condition="Ready"}) == 1
          unless on (node) godwit_pool_capacity_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The agent on {{ $labels.node }} runs, and Prometheus has none of its metrics.
          runbook_url: docs/runbooks.md#godwitnodenotscraped
      # The level is the StorageNode's spaceWarningPercent, or else the controller's.
      - alert: GodwitPoolFilling
        expr: max by (node) (godwit_node_condition{condition="SpaceLow"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The pool on {{ $labels.node }} is past its warning level.
          runbook_url: docs/runbooks.md#godwitpoolfilling
      - alert: GodwitPoolWillFill
        expr: |
          min by (node) (
            predict_linear(godwit_pool_free_bytes[6h], 24 * 3600) < 0
            and godwit_pool_free_bytes / godwit_pool_capacity_bytes < 0.5
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: At its recent pace, the pool on {{ $labels.node }} fills within a day.
          runbook_url: docs/runbooks.md#godwitpoolwillfill
      - alert: GodwitPoolAlmostFull
        expr: min by (node) (godwit_pool_free_bytes / godwit_pool_capacity_bytes) < 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The pool on {{ $labels.node }} has less than 5% free.
          runbook_url: docs/runbooks.md#godwitpoolalmostfull
      - alert: GodwitDiskCorrupting
        expr: |
          sum by (node) (increase(godwit_replica_checksum_errors_total[1h])) > 0
          or sum by (node) (increase(godwit_scrub_bad_blocks_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.node }} has returned bad data.
          runbook_url: docs/runbooks.md#godwitdiskcorrupting
      - alert: GodwitScrubOverdue
        expr: |
          time() - min by (node) (godwit_scrub_last_completed_timestamp_seconds)
          > 2 * max by (node) (godwit_scrub_interval_seconds > 0)
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: A copy on {{ $labels.node }} has gone two intervals without a whole scrub.
          runbook_url: docs/runbooks.md#godwitscruboverdue
      # It should have been renewed with 240 days left.
      - alert: GodwitCertificateExpiring
        expr: min by (node) (godwit_certificate_expiry_timestamp_seconds) - time() < 60 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The certificate of {{ $labels.node }} has less than 60 days left.
          runbook_url: docs/runbooks.md#godwitcertificateexpiring
      - alert: GodwitControllerDown
        expr: absent(godwit_controller_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Godwit controller leads, or Prometheus does not scrape it.
          runbook_url: docs/runbooks.md#godwitcontrollerdown
  - name: godwit-protection
    rules:
      - alert: GodwitScheduleFailing
        expr: max by (namespace, schedule) (godwit_schedule_condition{condition="Ready"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Schedule {{ $labels.namespace }}/{{ $labels.schedule }} is not making checkpoints on time.
          runbook_url: docs/runbooks.md#godwitschedulefailing
      - alert: GodwitRepositoryDegraded
        expr: |
          max by (repository) (godwit_repository_condition{condition="Degraded"}) == 1
          or max by (repository) (godwit_repository_condition{condition="Ready"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Repository {{ $labels.repository }} needs attention.
          runbook_url: docs/runbooks.md#godwitrepositorydegraded
      - alert: GodwitMirrorBehind
        expr: max by (namespace, volume) (godwit_volume_condition{condition="Mirrored"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The far copy of volume {{ $labels.namespace }}/{{ $labels.volume }} is behind, or of no use.
          runbook_url: docs/runbooks.md#godwitmirrorbehind
      - alert: GodwitMigrationUnfinished
        expr: max by (namespace, migration) (godwit_migration_phase{phase=~"Switching|PostCopy"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Migration {{ $labels.namespace }}/{{ $labels.migration }} has switched, and its data still needs both sites.
          runbook_url: docs/runbooks.md#godwitmigrationunfinished
