title: "Weft: servers, load and migrations"
panels:
  - title: Load
    query: max by (pod) (weft_server_load{$own})
    legend: "{{pod}}"
  - title: Pending moves
    query: max by (pool) (weft_pending_moves{$own})
    legend: "{{pool}}"
  - title: Moved for balance
    query: sum by (pool) (rate(weft_moved_bytes_total{$own}[$__rate_interval]))
    legend: "{{pool}}"
    unit: Bps
  - title: Disk use
    query: max by (pod) (weft_disk_used_bytes{$own} / weft_disk_capacity_bytes{$own})
    legend: "{{pod}}"
    unit: percentunit
  - title: Shard traffic
    query: sum by (operation, origin) (rate(weft_shard_bytes_total{$own}[$__rate_interval]))
    legend: "{{operation}} for {{origin}}"
    unit: Bps
  - title: Calls, by result
    query: sum by (result) (rate(weft_requests_total{$own}[$__rate_interval]))
    legend: "{{result}}"
    unit: reqps
  - title: Call time, 99th percentile
    query: >-
      histogram_quantile(0.99, sum by (method, le) (rate(
      weft_request_duration_seconds_bucket{$own, method=~"Data/(Read|Write)Shard|Meta/(Mutate|Lookup|Read.*)"}[$__rate_interval])))
    legend: "{{method}}"
    unit: s
  - title: Commit time, 99th percentile
    query: histogram_quantile(0.99, sum by (le) (rate(weft_raft_commit_duration_seconds_bucket{$own}[$__rate_interval])))
    unit: s
  - title: Raft leader
    query: max by (pod) (weft_raft_leader{$own})
    legend: "{{pod}}"
  - title: Cache use
    query: max by (pod, cache) (weft_cache_used_bytes{$own} / weft_cache_capacity_bytes{$own})
    legend: "{{pod}}: {{cache}}"
    unit: percentunit
  - title: Refused connections
    query: sum by (pod) (increase(weft_refused_connections_total{$own}[$__rate_interval]))
    legend: "{{pod}}"
