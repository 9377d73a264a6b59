# For `promtool test rules`. Each series has one value a minute.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: up{job="sovereign-gateway"}
        values: 1+0x19 0+0x10
      - series: sovereign_problems{kind="upstream_errors"}
        values: 0 1 0 0 1 1 1 0+0x30
      - series: sovereign_problems{kind="messages_dropped"}
        values: 0+0x7 1 0+0x30
      - series: sovereign_problems{kind="certificate_ending"}
        values: 1+0x14 0+0x20
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname, kind) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{ labels: '{alertname="SovereignGatewayFailing", kind="upstream_errors"}', value: 1 }]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples: [{ labels: '{alertname="SovereignMessagesDropped"}', value: 1 }]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 12m
        exp_samples: [{ labels: '{alertname="SovereignGatewayNeedsAttention"}', value: 1 }]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 23m
        exp_samples: [{ labels: '{alertname="SovereignGatewayDown"}', value: 1 }]
