groups:
  - name: entitled
    rules:
      - alert: EntitledCredentialsRefused
        # Entra refuses the credential, or the Store refuses the token for every user.
        expr: |
          sum(rate(entitled_upstream_requests_total{outcome="unauthorized", api=~"entra|recurrences|collections"}[10m])) by (api) > 0
          unless sum(rate(entitled_upstream_requests_total{outcome="ok"}[10m])) by (api) > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: Microsoft refuses this service's credentials ({{ $labels.api }}). Run `entitled doctor`.

      - alert: EntitledStaleAnswers
        expr: sum(rate(entitled_stale_answers_total[5m])) / sum(rate(entitled_verdicts_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of verdicts rest on stale records. Payers are locked out once those pass cache.stale_for.

      - alert: EntitledAllAnswersEmpty
        expr: |
          sum(increase(entitled_store_answers_total{content="empty"}[30m])) by (api) > 200
          unless sum(increase(entitled_store_answers_total{content="items"}[30m])) by (api) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: The Store lists nothing for anyone ({{ $labels.api }}). Check the link in Partner Center, and the sandbox.

      - alert: EntitledPurchasesVanished
        expr: max(entitled_empty_answers_distrusted) by (api) == 1
        for: 1m
        labels: { severity: page }
        annotations:
          summary: Payers' purchases have vanished ({{ $labels.api }}), so nobody gets a no. Check the link in Partner Center.

      - alert: EntitledCatalogueHeldBack
        expr: max(entitled_catalogue_held_back) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: A replica's settings have entitlements that are not in force. Run entitled apply --dry-run with them.

      - alert: EntitledJobBacklog
        # The periods that end at midnight UTC take a while by design.
        expr: max(entitled_oldest_due_seconds) by (queue) > 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Work on {{ $labels.queue }} is over an hour late. See jobs.per_second, or the receiver's speed.

      - alert: EntitledDatabaseFailing
        expr: sum(rate(entitled_database_errors_total[5m])) > 0.1
        for: 5m
        labels: { severity: page }
        annotations:
          summary: The database is failing, and so are the customer routes.

      - alert: EntitledWebhookFailing
        # Attempts are hours apart, and stop at a 410, so this goes by what is waiting.
        expr: max(entitled_failing_deliveries) by (webhook) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Deliveries to {{ $labels.webhook }} are failing. The console's overview has the cause.

      - alert: EntitledOverloaded
        expr: sum(rate(entitled_upstream_requests_total{outcome="overloaded"}[5m])) > 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: First checks and links are being refused. Add replicas, or raise microsoft.max_concurrent_requests.

      - alert: EntitledConsumesPending
        expr: max(entitled_oldest_pending_consume_seconds) > 3600
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A consume has had no known outcome for over an hour, so a player may be missing coins. Send it again.

      - alert: EntitledConsumeAbandoned
        expr: sum(increase(entitled_abandoned_consumes_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: A consume was given up on. The log has its tracking id; compare the player's balance with their wallet.

      - alert: EntitledJobPanics
        expr: sum(increase(entitled_job_panics_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: A job has met a bug. It was started again, and the log has the place to report.
