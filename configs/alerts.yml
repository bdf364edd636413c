# Prometheus alert rules for `fh metrics`. Silence the first three outside the vendors' hours.
groups:
  - name: fh
    rules:
      - alert: FeedHandlerDown
        expr: fh_up == 0
        for: 15s
        labels: { severity: page }
        annotations: { summary: "{{ $labels.name }} is not running" }
      - alert: FeedNotLive
        expr: fh_feed_live == 0
        for: 15s
        labels: { severity: page }
        annotations: { summary: "{{ $labels.feed }} has books that are not live" }
      - alert: LineSilent
        expr: fh_line_silent == 1
        for: 30s
        labels: { severity: page }
        annotations: { summary: "{{ $labels.feed }} is running on one line: {{ $labels.channel }}{{ $labels.line }} is silent" }
      - alert: CapacityReached
        expr: increase(fh_instruments_full_total[5m]) + increase(fh_orders_full_total[5m]) + increase(fh_levels_full_total[5m]) > 0
        labels: { severity: page }
        annotations: { summary: "{{ $labels.feed }} has filled a table: see fh status" }
      - alert: FeedHasProblems
        expr: fh_feed_problems > 0
        for: 1m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.feed }} reports a problem: see fh status" }
      - alert: Gaps
        expr: increase(fh_gaps_total[5m]) + increase(fh_upstream_gaps_total[5m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.feed }} lost messages on both lines" }
      - alert: SocketOverflow
        expr: increase(fh_line_kernel_drops_total[5m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.feed }} is dropping datagrams on this host" }
      - alert: Restarts
        expr: increase(fh_restarts_total[15m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.feed }}'s {{ $labels.role }} was restarted" }
