# Prometheus alert rules. They expect the scrape job to be named `stepgate`.
groups:
  - name: stepgate
    rules:
      - alert: StepgateNodeDown
        expr: up{job="stepgate"} == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: A node cannot be scraped.

      - alert: StepgateNoNodeReady
        expr: absent(stepgate_ready == 1)
        for: 2m
        labels: { severity: page }
        annotations:
          summary: No node is ready for traffic.

      - alert: StepgateStoreDown
        expr: stepgate_store_up == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: A store is away, so guarded routes may be answering 503.

      - alert: StepgateAppDown
        expr: max by (app) (stepgate_upstream_up) == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: None of the app's servers is in service.

      - alert: StepgateAppFaults
        expr: sum by (app) (rate(stepgate_upstream_faults_total[5m])) > 0.5
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: The app leaves requests unanswered.

      - alert: StepgateReleaseCutOff
        expr: |
          increase(stepgate_refusals_total{code="outcome-unknown"}[15m]) > 0
            or (stepgate_refusals_total{code="outcome-unknown"} > 0 unless stepgate_refusals_total{code="outcome-unknown"} offset 15m)
        labels: { severity: ticket }
        annotations:
          summary: The app did not answer a released request. Find out from the app whether it took effect.

      - alert: StepgatePolicyRefused
        expr: stepgate_policy_broken > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: A policy file has mistakes, and its last good version is in force.

      - alert: StepgatePoliciesDiffer
        expr: count by (app) (count by (app, version) (stepgate_policy_info)) > 1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Nodes enforce different versions of a policy.

      - alert: StepgateDecisionsDropped
        expr: increase(stepgate_dropped_log_records_total[10m]) > 0
        labels: { severity: page }
        annotations:
          summary: Decisions are missing from the log. Look at the disk.

      - alert: StepgateAccessLinesDropped
        expr: increase(stepgate_dropped_access_lines_total[10m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: Requests are missing from the access log.

      - alert: StepgateSlowDecisions
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(stepgate_added_latency_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: One guarded request in a hundred waits more than 250 ms for its decision.

      - alert: StepgateProviderFailing
        expr: |
          sum by (app, service) (rate(stepgate_outside_calls_total{result!="ok"}[10m]))
            / sum by (app, service) (rate(stepgate_outside_calls_total[10m])) > 0.2
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: More than a fifth of the calls to an outside service fail.

      - alert: StepgateStepUpsFailing
        expr: |
          sum by (app, method) (rate(stepgate_step_ups_total{result=~"retry|failed"}[10m]))
            / sum by (app, method) (rate(stepgate_step_ups_total[10m])) > 0.5
            and sum by (app, method) (increase(stepgate_step_ups_total[10m])) > 20
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Most attempts fail. Codes are being guessed, or the method is broken.

      - alert: StepgateManyStopped
        expr: |
          sum by (app, action) (rate(stepgate_decisions_total{outcome=~"deny|review"}[10m]))
            / sum by (app, action) (rate(stepgate_decisions_total[10m])) > 0.2
            and sum by (app, action) (increase(stepgate_decisions_total[10m])) > 50
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: More than a fifth of an action's requests are denied or sent to review.
