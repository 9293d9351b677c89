# Each rule stays quiet for the first hour, and fires in the second.
rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'entitled_upstream_requests_total{api="entra",outcome="ok"}', values: 0+1x60 60x70 }
      - { series: 'entitled_upstream_requests_total{api="entra",outcome="unauthorized"}', values: 0+1x130 }
      - { series: 'entitled_verdicts_total{status="active"}', values: 0+100x130 }
      - { series: entitled_stale_answers_total, values: 0+1x60 60+50x70 }
      - { series: 'entitled_store_answers_total{api="recurrences",content="empty"}', values: 0+50x130 }
      - { series: 'entitled_store_answers_total{api="recurrences",content="items"}', values: 0+1x60 60x70 }
      - { series: 'entitled_empty_answers_distrusted{api="recurrences"}', values: 0x60 1x70 }
      - { series: 'entitled_oldest_due_seconds{queue="customers"}', values: 0+60x130 }
      - { series: entitled_catalogue_held_back, values: 0x60 1x70 }
      - { series: entitled_database_errors_total, values: 0x60 0+60x70 }
      - { series: 'entitled_failing_deliveries{webhook="billing"}', values: 0x10 1x5 0x45 3x70 }
      - { series: 'entitled_upstream_requests_total{api="recurrences",outcome="overloaded"}', values: 0+1x60 60+600x70 }
      - { series: entitled_oldest_pending_consume_seconds, values: 0+60x130 }
      - { series: entitled_abandoned_consumes_total, values: 0x90 1x40 }
      - { series: 'entitled_job_panics_total{task="rechecks"}', values: 0x90 1x40 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 59m, exp_samples: [] }
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples: [{ labels: "{}", value: 12 }]
