title: "Weft: volumes"
panels:
  - title: Largest volumes
    query: topk(20, max by (volume, claim) (weft_volume_used_bytes{$own}))
    legend: "{{claim}} {{volume}}"
    unit: bytes
  - title: Fullest quotas
    query: topk(20, max by (volume, claim) (weft_volume_used_bytes{$own} / weft_volume_quota_bytes{$own}))
    legend: "{{claim}} {{volume}}"
    unit: percentunit
  - title: Cache hits
    query: >-
      sum by (volume, claim) (rate(weft_cache_reads_total{$own, result="hit"}[$__rate_interval]))
      / sum by (volume, claim) (rate(weft_cache_reads_total{$own}[$__rate_interval]))
    legend: "{{claim}} {{volume}}"
    unit: percentunit
  - title: Reads
    query: topk(20, sum by (volume, claim) (rate(weft_volume_io_bytes_total{$own, operation="read"}[$__rate_interval])))
    legend: "{{claim}} {{volume}}"
    unit: Bps
  - title: Writes
    query: topk(20, sum by (volume, claim) (rate(weft_volume_io_bytes_total{$own, operation="write"}[$__rate_interval])))
    legend: "{{claim}} {{volume}}"
    unit: Bps
  - title: Quota granted to mounts
    query: topk(20, max by (volume, claim) (weft_volume_granted_bytes{$own}))
    legend: "{{claim}} {{volume}}"
    unit: bytes
  - title: Snapshots
    query: topk(20, max by (volume, claim) (weft_volume_snapshots{$own}))
    legend: "{{claim}} {{volume}}"
    unit: short
  - title: Snapshot schedules that have stopped for lack of space
    query: topk(20, max by (volume, claim) (weft_volume_schedule_stopped{$own}))
    legend: "{{claim}} {{volume}}"
    unit: short
  - title: Volumes that wait for their first backup
    query: topk(20, max by (volume, claim) (weft_volume_backup_timestamp_seconds{$own} == bool 0))
    legend: "{{claim}} {{volume}}"
    unit: short
  - title: Oldest backups
    query: topk(20, min by (volume, claim) (time() - (weft_volume_backup_timestamp_seconds{$own} > 0)))
    legend: "{{claim}} {{volume}}"
    unit: s
