title: "Weft: health and capacity"
panels:
  - title: Health
    type: stat
    # With no leader, only the operator has anything to say.
    query: >-
      min(weft_health{$own}) or
      max(weft_file_system_has_leader{file_system_namespace="$namespace",file_system="$file_system"} == 0)
    field:
      mappings:
        - type: value
          options:
            "0": {text: Unavailable, color: red}
            "1": {text: Degraded, color: orange}
            "2": {text: Healthy, color: green}
  - title: Node losses that it survives
    type: stat
    query: min(weft_survivable_node_losses{$own})
    field:
      thresholds:
        mode: absolute
        steps: [{color: red, value: null}, {color: green, value: 1}]
  - title: Node losses that each pool survives
    query: min by (pool) (weft_pool_survivable_node_losses{$own})
    legend: "{{pool}}"
  - title: Servers down
    query: sum(1 - max by (server) (weft_server_up{$own}))
  - title: Stripe groups, by the further losses that they survive
    query: max by (pool, redundancy) (weft_groups{$own})
    legend: "{{pool}}: {{redundancy}}"
  - title: Pool use
    query: max by (pool) (weft_pool_used_bytes{$own} / weft_pool_capacity_bytes{$own})
    legend: "{{pool}}"
    unit: percentunit
  - title: File data
    query: max by (pool) (weft_pool_live_bytes{$own})
    legend: "{{pool}}"
    unit: bytes
  - title: Metadata use
    query: max(weft_metadata_used_bytes{$own} / weft_metadata_limit_bytes{$own})
    unit: percentunit
  - title: Left to rebuild
    query: max by (pool) (weft_rebuild_remaining_bytes{$own})
    legend: "{{pool}}"
    unit: bytes
  - title: Checksum failures
    query: sum by (pod) (increase(weft_checksum_failures_total{$own}[$__rate_interval]))
    legend: "{{pod}}"
  - title: Repaired shards
    query: sum by (pod) (increase(weft_mended_shards_total{$own}[$__rate_interval]))
    legend: "{{pod}}"
  - title: Checked by the last scrub
    query: max by (pool) (weft_scrub_checked_bytes{$own})
    legend: "{{pool}}"
    unit: bytes
  - title: Raft lag
    query: max by (member) (weft_raft_lag_entries{$own})
    legend: "{{member}}"
  - title: Until the first certificate expires
    type: stat
    query: min(weft_certificate_expiry_timestamp_seconds{$own}) - time()
    unit: s
    field:
      color: {mode: fixed, fixedColor: text}
  - title: Stripes with a corrupt shard
    query: max by (pool) (weft_damaged_segments{$own})
    legend: "{{pool}}"
  - title: Stripes beyond repair
    query: max by (pool) (weft_lost_segments{$own})
    legend: "{{pool}}"
  - title: Age of the newest metadata backup
    query: min(weft_metadata_backup_age_seconds{$own})
    unit: s
  - title: Since the last scrub
    query: time() - max by (pool) (weft_scrub_finished_timestamp_seconds{$own})
    legend: "{{pool}}"
    unit: s
