# Prometheus alert rules for a scrape job named sovereign-gateway.
groups:
  - name: sovereign-gateway
    rules:
      - alert: SovereignGatewayDown
        expr: up{job="sovereign-gateway"} == 0 or absent(up{job="sovereign-gateway"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The gateway does not answer, or Prometheus does not have its token.

      - alert: SovereignGatewayFailing
        expr: sovereign_problems{kind=~"upstream_.*|certificate_invalid|state_not_saved|connections_full"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Clients are refused or messages are at risk: {{ $labels.kind }}. The admin page says what to do."

      - alert: SovereignMessagesDropped
        expr: sovereign_problems{kind="messages_dropped"} == 1
        labels:
          severity: critical
        annotations:
          summary: Messages were lost in the last hour. The admin page says whose.

      - alert: SovereignGatewayNeedsAttention
        expr: sovereign_problems{kind!~"upstream_.*|certificate_invalid|state_not_saved|connections_full|messages_dropped"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The gateway has a problem: {{ $labels.kind }}. The admin page says what to do."
