title: "Weft: S3 gateway"
panels:
  - title: Requests, by method
    query: sum by (method) (rate(weft_s3_requests_total{$own}[$__rate_interval]))
    legend: "{{method}}"
    unit: reqps
  - title: Requests, by status
    query: sum by (code) (rate(weft_s3_requests_total{$own}[$__rate_interval]))
    legend: "{{code}}"
    unit: reqps
  - title: Time until the answer starts, 99th percentile
    query: histogram_quantile(0.99, sum by (method, le) (rate(weft_s3_request_duration_seconds_bucket{$own}[$__rate_interval])))
    legend: "{{method}}"
    unit: s
