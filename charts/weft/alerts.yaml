# Each alert has a section of its name in docs/operations.md.
groups:
  - name: weft
    rules:
      - alert: WeftNoLeader
        expr: max by (namespace, file_system) (weft_raft_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.file_system }} has no metadata leader"
          runbook: docs/operations.md#weftnoleader
      # With no metadata server left to scrape, only the operator can tell an outage from a deleted file system.
      # Its metric has another name for the namespace, since Prometheus gives `namespace` that of the operator's pod.
      - alert: WeftMetadataServersDown
        expr: >-
          max by (namespace, file_system)
          (label_replace(weft_file_system_has_leader, "namespace", "$1", "file_system_namespace", "(.+)")) == 0
          unless on (namespace, file_system) weft_raft_leader
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every metadata server of {{ $labels.namespace }}/{{ $labels.file_system }} is down"
          runbook: docs/operations.md#weftmetadataserversdown
      - alert: WeftDataUnavailable
        expr: min by (namespace, file_system) (weft_health) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some data of {{ $labels.namespace }}/{{ $labels.file_system }} cannot be read"
          runbook: docs/operations.md#weftdataunavailable
      - alert: WeftDegraded
        expr: min by (namespace, file_system) (weft_health) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.file_system }} lacks redundancy"
          runbook: docs/operations.md#weftdegraded
      - alert: WeftNoNodeRedundancy
        expr: min by (namespace, file_system) (weft_survivable_node_losses) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.file_system }} would not survive the loss of one node"
          runbook: docs/operations.md#weftnonoderedundancy
      - alert: WeftServerDown
        expr: max by (namespace, file_system, server) (weft_server_up) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.namespace }}/{{ $labels.file_system }} is down"
          runbook: docs/operations.md#weftserverdown
      - alert: WeftDamagedStripes
        expr: max by (namespace, file_system, pool) (weft_damaged_segments) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} of {{ $labels.namespace }}/{{ $labels.file_system }} has damage that is not repaired"
          runbook: docs/operations.md#weftdamagedstripes
      - alert: WeftPoolFilling
        expr: max by (namespace, file_system, pool) (weft_pool_used_bytes / weft_pool_capacity_bytes) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} of {{ $labels.namespace }}/{{ $labels.file_system }} is over 80% full"
          runbook: docs/operations.md#weftpoolfilling
      - alert: WeftMetadataFilling
        expr: max by (namespace, file_system) (weft_metadata_used_bytes / weft_metadata_limit_bytes) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The metadata of {{ $labels.namespace }}/{{ $labels.file_system }} is over 80% full"
          runbook: docs/operations.md#weftmetadatafilling
      - alert: WeftVolumeFilling
        expr: >-
          max by (namespace, file_system, volume, claim) (weft_volume_used_bytes / weft_volume_quota_bytes) > 0.9
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Volume {{ $labels.volume }} of {{ $labels.namespace }}/{{ $labels.file_system }} is over 90% full"
          runbook: docs/operations.md#weftvolumefilling
      - alert: WeftSnapshotsStopped
        expr: max by (namespace, file_system, volume, claim) (weft_volume_schedule_stopped) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} of {{ $labels.namespace }}/{{ $labels.file_system }} has no free space for snapshots"
          runbook: docs/snapshots.md#weftsnapshotsstopped
      - alert: WeftBackupOld
        expr: >-
          max by (namespace, file_system, volume, claim)
          (time() - weft_volume_backup_timestamp_seconds - 2 * weft_volume_backup_interval_seconds) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} of {{ $labels.namespace }}/{{ $labels.file_system }} has no recent backup"
          runbook: docs/backups.md#weftbackupold
      - alert: WeftCertificateExpiring
        expr: min by (namespace, file_system) (weft_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.namespace }}/{{ $labels.file_system }} expires within a week"
          runbook: docs/operations.md#weftcertificateexpiring
      - alert: WeftReconcileFailing
        expr: >-
          sum by (namespace) (rate(weft_reconciles_total{result="failed"}[5m]))
          > sum by (namespace) (rate(weft_reconciles_total{result="ok"}[5m])) / 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator in {{ $labels.namespace }} fails over and over"
          runbook: docs/operations.md#weftreconcilefailing
