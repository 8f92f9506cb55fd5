rule_files: [alerts.yml]
tests:
  - name: only an alarm of high priority calls at once
    interval: 1m
    input_series:
      - {series: 'stillwell_alarm_active{instance="hill", kind="low_level", subject="north", priority="high"}', values: "1x5"}
      - {series: 'stillwell_alarm_active{instance="hill", kind="overrun", priority="low"}', values: "1x5"}
    alert_rule_test:
      - eval_time: 1m
        alertname: StillwellHighPriorityAlarm
        exp_alerts:
          - exp_labels: {severity: critical, instance: hill, kind: low_level, subject: north, priority: high}
            exp_annotations: {summary: "hill: low_level north"}

  - name: a rare overrun is let pass
    interval: 1m
    input_series:
      - {series: 'stillwell_cycles_total{instance="calm"}', values: "0+600x30"}
      - {series: 'stillwell_overruns_total{instance="calm"}', values: "0+1x30"}
      - {series: 'stillwell_cycles_total{instance="busy"}', values: "0+600x30"}
      - {series: 'stillwell_overruns_total{instance="busy"}', values: "0+30x30"}
    alert_rule_test:
      - eval_time: 25m
        alertname: StillwellOverruns
        exp_alerts:
          - exp_labels: {severity: warning, instance: busy}
            exp_annotations: {summary: "busy misses more than 1 % of its cycles"}
