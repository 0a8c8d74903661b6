# Example rules for Prometheus, with the server scraped as job "forebay".
groups:
  - name: forebay
    rules:
      - alert: ForebayDown
        expr: up{job="forebay"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer, and may not be capturing."}
      - alert: ForebayDropping
        expr: increase(forebay_stream_dropped_total[2m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.stream }} is losing data that reached the machine."}
      - alert: ForebayNotListening
        expr: forebay_stream_listening == 0
        for: 10s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.stream }} cannot receive; `forebay status` says why."}
      - alert: ForebayFramesMissing
        expr: increase(forebay_stream_missing_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Frames of {{ $labels.stream }} are lost on the way to the machine."}
      - alert: ForebaySilent
        expr: rate(forebay_stream_received_total[1m]) == 0 and forebay_stream_reserved_bytes_per_second > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Nothing is arriving on {{ $labels.stream }}."}
      - alert: ForebayOverReservation
        expr: rate(forebay_stream_received_bytes_total[2m]) > 1.01 * forebay_stream_reserved_bytes_per_second
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} exceeds its rate, and the excess is not guaranteed."}
      - alert: ForebayLate
        expr: increase(forebay_stream_late_total[5m]) > 0 or forebay_stream_deadline_slack_seconds < 0
        labels: {severity: warning}
        annotations: {summary: "Chunks of {{ $labels.stream }} are missing their deadlines."}
      - alert: ForebayDeviceFailed
        expr: forebay_device_up == 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.device }} has failed or is missing."}
      - alert: ForebayDeviceDegrading
        expr: forebay_device_degrading == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.device }} is slowing; replace it before deadlines are missed."}
      - alert: ForebayHoldsNearlyFull
        expr: forebay_held_bytes > 0.9 * forebay_held_limit_bytes or forebay_holds_cut > 0
        labels: {severity: warning}
        annotations: {summary: "Holds have nearly all the room they may; dump or release some."}
      - alert: ForebayReactorBusy
        expr: rate(forebay_reactor_busy_seconds_total[2m]) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The reactor on core {{ $labels.core }} has little time to spare."}
      - alert: ForebayOutOfCluster
        expr: forebay_cluster_registered == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot reach etcd, and may apply the cluster's holds too late."}
