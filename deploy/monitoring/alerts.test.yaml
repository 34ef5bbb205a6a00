# promtool test rules alerts.test.yaml
# Beside the series that fire an alert, most cases have some that must not.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="stepgate",instance="a"}', values: 0x30 }
      - { series: 'up{job="stepgate",instance="b"}', values: 1x30 }
    alert_rule_test:
      - alertname: StepgateNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: page, job: stepgate, instance: a }
            exp_annotations:
              summary: A node cannot be scraped.

  - interval: 1m
    input_series:
      - { series: 'stepgate_ready{instance="a"}', values: 1x5 0x25 }
    alert_rule_test:
      - { alertname: StepgateNoNodeReady, eval_time: 5m }
      - alertname: StepgateNoNodeReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: No node is ready for traffic.

  - interval: 1m
    input_series:
      - { series: 'stepgate_store_up{store="ledger"}', values: 1x5 0x25 }
      - { series: 'stepgate_store_up{store="history"}', values: 1x30 }
    alert_rule_test:
      - alertname: StepgateStoreDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: page, store: ledger }
            exp_annotations:
              summary: A store is away, so guarded routes may be answering 503.

  - interval: 1m
    input_series:
      - { series: 'stepgate_upstream_up{app="bank",server="a"}', values: 0x30 }
      - { series: 'stepgate_upstream_up{app="wiki",server="a"}', values: 0x30 }
      - { series: 'stepgate_upstream_up{app="wiki",server="b"}', values: 1x30 }
    alert_rule_test:
      - alertname: StepgateAppDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: page, app: bank }
            exp_annotations:
              summary: None of the app's servers is in service.

  - interval: 1m
    input_series:
      - { series: 'stepgate_upstream_faults_total{app="bank"}', values: 0+60x30 }
      - { series: 'stepgate_upstream_faults_total{app="wiki"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: StepgateAppFaults
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, app: bank }
            exp_annotations:
              summary: The app leaves requests unanswered.

  - interval: 1m
    input_series:
      - { series: 'stepgate_refusals_total{code="outcome-unknown",instance="a"}', values: 1x15 2x15 }
      - { series: 'stepgate_refusals_total{code="outcome-unknown",instance="b"}', values: _x15 1x15 }
      - { series: 'stepgate_refusals_total{code="outcome-unknown",instance="c"}', values: 3x30 }
    alert_rule_test:
      - alertname: StepgateReleaseCutOff
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, code: outcome-unknown, instance: a }
            exp_annotations:
              summary: The app did not answer a released request. Find out from the app whether it took effect.
          - exp_labels: { severity: ticket, code: outcome-unknown, instance: b }
            exp_annotations:
              summary: The app did not answer a released request. Find out from the app whether it took effect.

  - interval: 1m
    input_series:
      - { series: 'stepgate_policy_broken{instance="a"}', values: 1x30 }
      - { series: 'stepgate_policy_broken{instance="b"}', values: 0x30 }
    alert_rule_test:
      - alertname: StepgatePolicyRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, instance: a }
            exp_annotations:
              summary: A policy file has mistakes, and its last good version is in force.

  - interval: 1m
    input_series:
      - { series: 'stepgate_policy_info{app="bank",version="1",instance="a"}', values: 1x30 }
      - { series: 'stepgate_policy_info{app="bank",version="2",instance="b"}', values: 1x30 }
      - { series: 'stepgate_policy_info{app="wiki",version="1",instance="a"}', values: 1x30 }
      - { series: 'stepgate_policy_info{app="wiki",version="1",instance="b"}', values: 1x30 }
    alert_rule_test:
      - alertname: StepgatePoliciesDiffer
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, app: bank }
            exp_annotations:
              summary: Nodes enforce different versions of a policy.

  - interval: 1m
    input_series:
      - { series: 'stepgate_dropped_log_records_total{instance="a"}', values: 0x15 7x15 }
      - { series: 'stepgate_dropped_log_records_total{instance="b"}', values: 7x30 }
    alert_rule_test:
      - alertname: StepgateDecisionsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: page, instance: a }
            exp_annotations:
              summary: Decisions are missing from the log. Look at the disk.

  - interval: 1m
    input_series:
      - { series: 'stepgate_dropped_access_lines_total{instance="a"}', values: 0x15 7x15 }
      - { series: 'stepgate_dropped_access_lines_total{instance="b"}', values: 7x30 }
    alert_rule_test:
      - alertname: StepgateAccessLinesDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, instance: a }
            exp_annotations:
              summary: Requests are missing from the access log.

  - interval: 1m
    input_series:
      - { series: 'stepgate_added_latency_seconds_bucket{instance="a",le="0.25"}', values: 0+90x30 }
      - { series: 'stepgate_added_latency_seconds_bucket{instance="a",le="1.0"}', values: 0+100x30 }
      - { series: 'stepgate_added_latency_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30 }
      - { series: 'stepgate_added_latency_seconds_bucket{instance="b",le="0.25"}', values: 0+100x30 }
      - { series: 'stepgate_added_latency_seconds_bucket{instance="b",le="1.0"}', values: 0+100x30 }
      - { series: 'stepgate_added_latency_seconds_bucket{instance="b",le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - alertname: StepgateSlowDecisions
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, instance: a }
            exp_annotations:
              summary: One guarded request in a hundred waits more than 250 ms for its decision.

  - interval: 1m
    input_series:
      - { series: 'stepgate_outside_calls_total{app="bank",service="face",result="timeout"}', values: 0+5x30 }
      - { series: 'stepgate_outside_calls_total{app="bank",service="smtp",result="error"}', values: 0+1x30 }
      - { series: 'stepgate_outside_calls_total{app="bank",service="smtp",result="ok"}', values: 0+9x30 }
    alert_rule_test:
      - alertname: StepgateProviderFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, app: bank, service: face }
            exp_annotations:
              summary: More than a fifth of the calls to an outside service fail.

  - interval: 1m
    input_series:
      - { series: 'stepgate_step_ups_total{app="bank",method="totp",result="retry"}', values: 0+9x30 }
      - { series: 'stepgate_step_ups_total{app="bank",method="totp",result="passed"}', values: 0+1x30 }
      - { series: 'stepgate_step_ups_total{app="bank",method="email",result="retry"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: StepgateStepUpsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, app: bank, method: totp }
            exp_annotations:
              summary: Most attempts fail. Codes are being guessed, or the method is broken.

  - interval: 1m
    input_series:
      - { series: 'stepgate_decisions_total{app="bank",action="transfer",outcome="deny"}', values: 0+9x30 }
      - { series: 'stepgate_decisions_total{app="bank",action="export",outcome="deny"}', values: 0+1x30 }
      - { series: 'stepgate_decisions_total{app="bank",action="export",outcome="allow"}', values: 0+9x30 }
    alert_rule_test:
      - alertname: StepgateManyStopped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: ticket, app: bank, action: transfer }
            exp_annotations:
              summary: More than a fifth of an action's requests are denied or sent to review.
