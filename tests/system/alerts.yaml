# For `promtool test rules`. In each series the fault starts at 10m and ends at 50m.
rule_files: [../../charts/weft/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'weft_raft_leader{namespace="team",file_system="shared"}'
        values: 1x9 0x39 1x20
    alert_rule_test:
      - {alertname: WeftNoLeader, eval_time: 10m}
      - alertname: WeftNoLeader
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: critical}
            exp_annotations:
              summary: team/shared has no metadata leader
              runbook: docs/operations.md#weftnoleader
      - {alertname: WeftNoLeader, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_health{namespace="team",file_system="shared"}'
        values: 2x9 0x39 2x20
    alert_rule_test:
      - {alertname: WeftDataUnavailable, eval_time: 10m}
      - alertname: WeftDataUnavailable
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: critical}
            exp_annotations:
              summary: Some data of team/shared cannot be read
              runbook: docs/operations.md#weftdataunavailable
      - {alertname: WeftDataUnavailable, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_health{namespace="team",file_system="shared"}'
        values: 2x9 1x39 2x20
    alert_rule_test:
      - {alertname: WeftDegraded, eval_time: 10m}
      - alertname: WeftDegraded
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: warning}
            exp_annotations:
              summary: team/shared lacks redundancy
              runbook: docs/operations.md#weftdegraded
      - {alertname: WeftDegraded, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_server_up{namespace="team",file_system="shared",server="main-data-0"}'
        values: 1x9 0x39 1x20
    alert_rule_test:
      - {alertname: WeftServerDown, eval_time: 10m}
      - alertname: WeftServerDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, server: main-data-0, severity: warning}
            exp_annotations:
              summary: main-data-0 of team/shared is down
              runbook: docs/operations.md#weftserverdown
      - {alertname: WeftServerDown, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_damaged_segments{namespace="team",file_system="shared",pool="main"}'
        values: 0x9 3x39 0x20
    alert_rule_test:
      - {alertname: WeftDamagedStripes, eval_time: 10m}
      - alertname: WeftDamagedStripes
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, pool: main, severity: critical}
            exp_annotations:
              summary: Pool main of team/shared has damage that is not repaired
              runbook: docs/operations.md#weftdamagedstripes
      - {alertname: WeftDamagedStripes, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_pool_used_bytes{namespace="team",file_system="shared",pool="main"}'
        values: 79x9 81x39 79x20
      - series: 'weft_pool_capacity_bytes{namespace="team",file_system="shared",pool="main"}'
        values: 100x9 100x39 100x20
    alert_rule_test:
      - {alertname: WeftPoolFilling, eval_time: 10m}
      - alertname: WeftPoolFilling
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, pool: main, severity: warning}
            exp_annotations:
              summary: Pool main of team/shared is over 80% full
              runbook: docs/operations.md#weftpoolfilling
      - {alertname: WeftPoolFilling, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_metadata_used_bytes{namespace="team",file_system="shared"}'
        values: 79x9 81x39 79x20
      - series: 'weft_metadata_limit_bytes{namespace="team",file_system="shared"}'
        values: 100x9 100x39 100x20
    alert_rule_test:
      - {alertname: WeftMetadataFilling, eval_time: 10m}
      - alertname: WeftMetadataFilling
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: warning}
            exp_annotations:
              summary: The metadata of team/shared is over 80% full
              runbook: docs/operations.md#weftmetadatafilling
      - {alertname: WeftMetadataFilling, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_volume_used_bytes{namespace="team",file_system="shared",volume="logs",claim="app/logs"}'
        values: 89x9 91x39 89x20
      - series: 'weft_volume_quota_bytes{namespace="team",file_system="shared",volume="logs",claim="app/logs"}'
        values: 100x9 100x39 100x20
    alert_rule_test:
      - {alertname: WeftVolumeFilling, eval_time: 10m}
      - alertname: WeftVolumeFilling
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, volume: logs, claim: app/logs, severity: info}
            exp_annotations:
              summary: Volume logs of team/shared is over 90% full
              runbook: docs/operations.md#weftvolumefilling
      - {alertname: WeftVolumeFilling, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_volume_schedule_stopped{namespace="team",file_system="shared",volume="logs",claim="app/logs"}'
        values: 0x9 1x39 0x20
    alert_rule_test:
      - {alertname: WeftSnapshotsStopped, eval_time: 10m}
      - alertname: WeftSnapshotsStopped
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, volume: logs, claim: app/logs, severity: warning}
            exp_annotations:
              summary: Volume logs of team/shared has no free space for snapshots
              runbook: docs/snapshots.md#weftsnapshotsstopped
      - {alertname: WeftSnapshotsStopped, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_volume_backup_timestamp_seconds{namespace="team",file_system="shared",volume="logs",claim="app/logs"}'
        values: 0x199 11900x20
      - series: 'weft_volume_backup_interval_seconds{namespace="team",file_system="shared",volume="logs",claim="app/logs"}'
        values: 3600x220
    alert_rule_test:
      - {alertname: WeftBackupOld, eval_time: 170m}
      - alertname: WeftBackupOld
        eval_time: 190m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, volume: logs, claim: app/logs, severity: warning}
            exp_annotations:
              summary: Volume logs of team/shared has no recent backup
              runbook: docs/backups.md#weftbackupold
      - {alertname: WeftBackupOld, eval_time: 210m}
  - interval: 1m
    input_series:
      - series: 'weft_certificate_expiry_timestamp_seconds{namespace="team",file_system="shared"}'
        values: 700000x9 500000x39 700000x20
    alert_rule_test:
      - {alertname: WeftCertificateExpiring, eval_time: 10m}
      - alertname: WeftCertificateExpiring
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: warning}
            exp_annotations:
              summary: A certificate of team/shared expires within a week
              runbook: docs/operations.md#weftcertificateexpiring
      - {alertname: WeftCertificateExpiring, eval_time: 60m}
  - interval: 1m
    input_series:
      - {series: 'weft_reconciles_total{namespace="team",result="failed"}', values: 0x9 1+1x39 40x20}
      - {series: 'weft_reconciles_total{namespace="team",result="ok"}', values: 0+5x70}
    alert_rule_test:
      - {alertname: WeftReconcileFailing, eval_time: 10m}
      - alertname: WeftReconcileFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, severity: warning}
            exp_annotations:
              summary: The operator in team fails over and over
              runbook: docs/operations.md#weftreconcilefailing
      - {alertname: WeftReconcileFailing, eval_time: 60m}
  - interval: 1m
    input_series:
      - series: 'weft_survivable_node_losses{namespace="team",file_system="shared"}'
        values: 1x9 0x39 1x20
    alert_rule_test:
      - {alertname: WeftNoNodeRedundancy, eval_time: 30m}
      - alertname: WeftNoNodeRedundancy
        eval_time: 45m
        exp_alerts:
          - exp_labels: {namespace: team, file_system: shared, severity: warning}
            exp_annotations:
              summary: team/shared would not survive the loss of one node
              runbook: docs/operations.md#weftnonoderedundancy
      - {alertname: WeftNoNodeRedundancy, eval_time: 60m}
  - interval: 1m
    input_series:
      # Every member is gone. A file system of the same name in another namespace is well.
      - series: 'weft_file_system_has_leader{namespace="weft",file_system_namespace="team",file_system="shared"}'
        values: 1x9 0x39 1x20
      - series: 'weft_raft_leader{namespace="team",file_system="shared"}'
        values: 1x9 stale _x39 1x20
      - series: 'weft_file_system_has_leader{namespace="weft",file_system_namespace="other",file_system="shared"}'
        values: 1x70
      - series: 'weft_raft_leader{namespace="other",file_system="shared"}'
        values: 1x70
      # One member is left, which is a case for WeftNoLeader.
      - series: 'weft_file_system_has_leader{namespace="weft",file_system_namespace="team",file_system="minority"}'
        values: 1x9 0x39 1x20
      - series: 'weft_raft_leader{namespace="team",file_system="minority"}'
        values: 0x70
      # It is deleted.
      - series: 'weft_file_system_has_leader{namespace="weft",file_system_namespace="team",file_system="deleted"}'
        values: 1x9 0 stale
      - series: 'weft_raft_leader{namespace="team",file_system="deleted"}'
        values: 1x9 stale
    alert_rule_test:
      - {alertname: WeftMetadataServersDown, eval_time: 10m}
      - alertname: WeftMetadataServersDown
        eval_time: 12m
        exp_alerts: &shared_is_down
          - exp_labels: {namespace: team, file_system: shared, severity: critical}
            exp_annotations:
              summary: Every metadata server of team/shared is down
              runbook: docs/operations.md#weftmetadataserversdown
      - {alertname: WeftMetadataServersDown, eval_time: 45m, exp_alerts: *shared_is_down}
      - {alertname: WeftMetadataServersDown, eval_time: 60m}
