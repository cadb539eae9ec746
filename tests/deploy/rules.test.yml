# For `promtool test rules`. Each alert has a series that fires it and one that must not.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m
group_eval_order: [vpm-records, vpm-findings, vpm-health]

tests:
  - interval: 1m
    input_series:
      - {series: 'vpm_segment_verified{from="2",to="3"}', values: 1x5}
      - {series: 'vpm_segment_verified{from="4",to="5"}', values: 0x5}
      - {series: 'vpm_segment_loss_ratio{from="2",to="3"}', values: 0.25x5}
      - {series: 'vpm_segment_loss_ratio{from="3",to="4"}', values: 0.75x5}
      - {series: 'vpm_segment_loss_ratio{from="4",to="5"}', values: 0.5x5}
      - {series: 'vpm_segment_delay_seconds{from="4",to="5",percentile="50"}', values: 2x5}
      - {series: 'vpm_packets_total{direction="in"}', values: 0+600x5}
    promql_expr_test:
      - expr: vpm:domain_loss:ratio
        eval_time: 5m
        exp_samples:
          - {labels: 'vpm:domain_loss:ratio{from="2",to="3",standing="verified"}', value: 0.25}
          - {labels: 'vpm:domain_loss:ratio{from="4",to="5",standing="self-reported"}', value: 0.5}
      - expr: vpm:domain_delay:seconds{standing="self-reported"}
        eval_time: 5m
        exp_samples:
          - labels: 'vpm:domain_delay:seconds{from="4",to="5",percentile="50",standing="self-reported"}'
            value: 2
      - expr: vpm:packets:rate5m
        eval_time: 5m
        exp_samples: [{labels: 'vpm:packets:rate5m{direction="in"}', value: 10}]

  - interval: 1m
    input_series:
      - {series: 'vpm_inconsistencies{from="5",to="6",kind="count"}', values: _ _ 1 1 stale}
      - {series: 'vpm_notices_received_total{peer="N"}', values: 0 0 1x40}
      - {series: 'vpm_notices_received_total{peer="L"}', values: 3x40}
      - {series: 'vpm_sla_state{domain="X",term="loss under 1%",state="violated"}', values: 1x40}
      - {series: 'vpm_sla_state{domain="L",term="loss under 1%",state="undecided"}', values: 1x40}
      - {series: 'vpm_segment_packets{from="4",to="5"}', values: 80x40}
      - {series: 'vpm_segment_unverifiable_packets{from="4",to="5"}', values: 20x40}
      - {series: 'vpm_segment_packets{from="5",to="4"}', values: 0x40}
      - {series: 'vpm_segment_unverifiable_packets{from="5",to="4"}', values: 0x40}
    alert_rule_test:
      - {alertname: VpmInconsistency, eval_time: 1m}
      - alertname: VpmInconsistency
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, from: "5", to: "6", kind: count}
            exp_annotations:
              summary: HOPs 5 and 6 disagree (count)
              description: On a link, one of the two neighbours lies, or the link is faulty.
      - {alertname: VpmInconsistency, eval_time: 5m}
      - alertname: VpmNoticeReceived
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, peer: "N"}
            exp_annotations: {summary: N reports an inconsistency; see vpm notices}
      - {alertname: VpmSlaTermMissed, eval_time: 4m}
      - alertname: VpmSlaTermMissed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, domain: X, term: loss under 1%, state: violated}
            exp_annotations: {summary: X misses 'loss under 1%' in the collector's window}
      - alertname: VpmLowCoverage
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, from: "4", to: "5"}
            exp_annotations: {summary: Under 90% of traffic from HOP 4 to 5 is compared}

  - interval: 1m
    input_series:
      - {series: 'up{job="vpm-agent"}', values: 0x20}
      - {series: 'up{job="vpm-server"}', values: 1x20}
      - {series: 'up{job="node"}', values: 0x20}
      - {series: 'vpm_attached{hop="4"}', values: 0x20}
      - {series: 'vpm_hop_info{hop="4",name="upA",iface="upA"}', values: 1x20}
      - {series: 'vpm_attached{hop="5"}', values: 1x20}
      - {series: 'vpm_lag_seconds{hop="5"}', values: 1x20}
      - {series: 'vpm_lag_seconds{hop="6"}', values: 40x20}
      - {series: 'vpm_mirror_suspected{hop="4"}', values: 1x20}
      - {series: 'vpm_mirror_suspected{hop="5"}', values: 0x20}
      - {series: 'vpm_store_failing{hop="4"}', values: 1x20}
      - {series: 'vpm_store_failing{hop="5"}', values: 0x20}
      - {series: 'vpm_packets_total{hop="4",direction="in"}', values: 0+500x20}
      - {series: 'vpm_packets_total{hop="4",direction="out"}', values: 0+500x20}
      - {series: 'vpm_records_dropped_total{hop="4"}', values: 0+20x20}
      - {series: 'vpm_packets_total{hop="5",direction="in"}', values: 0+1000x20}
      - {series: 'vpm_records_dropped_total{hop="5"}', values: 0+5x20}
      - {series: 'vpm_overflow_packets_total{hop="4"}', values: 0+1x20}
      - {series: 'vpm_overflow_packets_total{hop="5"}', values: 7x20}
      - {series: 'vpm_collect_up{hop="6",domain="N"}', values: 0x20}
      - {series: 'vpm_collect_up{hop="3",domain="L"}', values: 1x12 0x7}
      - {series: 'vpm_collect_verify_errors_total', values: 0x10 1x9}
      - {series: 'vpm_certificate_expiry_timestamp_seconds{domain="N"}', values: 86400x20}
      - {series: 'vpm_certificate_expiry_timestamp_seconds{domain="L"}', values: 8640000x20}
    alert_rule_test:
      - {alertname: VpmDown, eval_time: 1m}
      - alertname: VpmDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: vpm-agent}
            exp_annotations: {summary: vpm-agent does not answer}
      - alertname: VpmNotObserving
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, hop: "4", iface: upA}
            exp_annotations: {summary: The agent is not observing upA; run vpm status}
          - exp_labels: {severity: critical, hop: "6"}
            exp_annotations: {summary: The agent is not observing its interface; run vpm status}
      - alertname: VpmUndeclaredMirror
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, hop: "4"}
            exp_annotations:
              summary: The agent sees only other hosts' frames; on a mirror port, set router_mac
      - alertname: VpmStoreFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, hop: "4"}
            exp_annotations: {summary: The agent cannot write receipts; check its disk}
      - alertname: VpmOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, hop: "4"}
            exp_annotations:
              summary: The agent gives up samples to keep its counts exact; give it more CPU
      - alertname: VpmPathsOverflow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, hop: "4"}
            exp_annotations:
              summary: Some paths find no room; raise max_paths, or use a coarser prefix table
      - alertname: VpmPeerSilent
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, hop: "6", domain: "N"}
            exp_annotations: {summary: HOP 6 of N gives no receipts}
      - {alertname: VpmVerificationFailing, eval_time: 9m}
      - alertname: VpmVerificationFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The collector cannot verify; see its log}
      - alertname: VpmCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, domain: "N"}
            exp_annotations: {summary: The card of N ends within 30 days}

  - interval: 1m
    input_series:
      - {series: 'vpm_domain_packets_total{domain="X"}', values: 0+600x40}
      - {series: 'vpm_domain_lost_packets_total{domain="X"}', values: 0+150x40}
      - {series: 'vpm_domain_unverifiable_packets_total{domain="X",reason="gap"}', values: 0x40}
      - {series: 'vpm_domain_packets_total{domain="L"}', values: 0+600x40}
      - {series: 'vpm_domain_lost_packets_total{domain="L"}', values: 0+3x40}
      - {series: 'vpm_domain_unverifiable_packets_total{domain="L",reason="gap"}', values: 0+50x40}
      - {series: 'vpm_domain_unverifiable_packets_total{domain="L",reason="slow"}', values: 0+50x40}
      - {series: 'vpm_domain_counted_timestamp_seconds{job="fresh"}', values: 0+60x40}
      - {series: 'vpm_domain_counted_timestamp_seconds{job="stale"}', values: 0x40}
      - {series: 'vpm_verifier_failing{job="fresh"}', values: 0x40}
      - {series: 'vpm_verifier_failing{job="failing"}', values: 1x40}
    promql_expr_test:
      - expr: vpm:domain_total_loss:ratio5m{domain="X"}
        eval_time: 10m
        exp_samples: [{labels: 'vpm:domain_total_loss:ratio5m{domain="X"}', value: 0.25}]
    alert_rule_test:
      - alertname: VpmDomainLoss
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, domain: X}
            exp_annotations:
              summary: X loses over 1% of its traffic
              description: Any vpm_domain_dark_packets may instead have left by an interface with no HOP, NAT or a tunnel.
      - alertname: VpmDomainLowCoverage
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, domain: L}
            exp_annotations: {summary: Under 90% of the traffic through L is compared}
      - alertname: VpmCountersStalled
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: stale}
            exp_annotations: {summary: Loss is not being counted; see the log of stale}
          - exp_labels: {severity: warning, job: failing}
            exp_annotations: {summary: Loss is not being counted; see the log of failing}

  - interval: 1m
    input_series:
      - {series: 'vpm_pair_packets_total{domain="X",from_name="cust",to_name="upA"}', values: 0+1000x20}
      - {series: 'vpm_pair_lost_packets_total{domain="X",from_name="cust",to_name="upA"}', values: 0+5x20}
      - {series: 'vpm_pair_shared_lost_packets_total{domain="X",from_name="cust",to_name="upA"}', values: 0+500x20}
      - {series: 'vpm_pair_packets_total{domain="X",from_name="cust",to_name="upB"}', values: 0+1000x20}
      - {series: 'vpm_pair_lost_packets_total{domain="X",from_name="cust",to_name="upB"}', values: 0+20x20}
      - {series: 'vpm_sla_period_state{domain="X",term="t",period="month",state="violated"}', values: 1x20}
      - {series: 'vpm_sla_period_state{domain="L",term="t",period="month",state="violated"}', values: 0x20}
      - {series: 'vpm_sla_period_state{domain="L",term="t",period="month",state="undecided"}', values: 1x20}
      - {series: 'vpm_sla_budget_left_ratio{domain="X",term="t",period="month"}', values: 0.125x20}
      - {series: 'vpm_sla_budget_left_ratio{domain="L",term="t",period="month"}', values: 0.5x20}
    alert_rule_test:
      - alertname: VpmPairLoss
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, domain: X, from_name: cust, to_name: upB}
            exp_annotations:
              summary: X loses over 1% from cust to upB
              description: Any vpm_pair_dark_packets may instead have left by an interface with no HOP, NAT or a tunnel.
      - {alertname: VpmSlaPeriodViolated, eval_time: 4m}
      - alertname: VpmSlaPeriodViolated
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, domain: X, term: t, period: month, state: violated}
            exp_annotations: {summary: X violates 't' in its period so far}
      - {alertname: VpmSlaBudgetLow, eval_time: 14m}
      - alertname: VpmSlaBudgetLow
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, domain: X, term: t, period: month}
            exp_annotations: {summary: X has 12.5% of the budget of 't' left}
