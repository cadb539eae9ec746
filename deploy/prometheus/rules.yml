groups:
  - name: vpm-records
    rules:
      - record: vpm:packets:rate5m
        expr: rate(vpm_packets_total[5m])
      - record: vpm:records_dropped:ratio5m
        expr: >
          rate(vpm_records_dropped_total[5m])
          / sum without (direction) (rate(vpm_packets_total[5m]))
      # Always 1. Joined to a domain's figures, it says whether neighbours bear them out.
      - record: vpm:domain_standing
        expr: >
          label_replace(vpm_segment_verified == 1, "standing", "verified", "", "")
          or label_replace((vpm_segment_verified == 0) + 1, "standing", "self-reported", "", "")
      - record: vpm:domain_loss:ratio
        expr: >
          vpm_segment_loss_ratio
          * on (job, instance, from, to) group_left (standing) vpm:domain_standing
      - record: vpm:domain_delay:seconds
        expr: >
          vpm_segment_delay_seconds
          * on (job, instance, from, to) group_left (standing) vpm:domain_standing
      - record: vpm:segment_coverage:ratio
        expr: vpm_segment_packets / (vpm_segment_packets + vpm_segment_unverifiable_packets > 0)
      # Over all of a domain's HOPs, with the loss that no one pair can be charged with.
      - record: vpm:domain_total_loss:ratio5m
        expr: rate(vpm_domain_lost_packets_total[5m]) / (rate(vpm_domain_packets_total[5m]) > 0)
      - record: vpm:domain_coverage:ratio5m
        expr: >
          rate(vpm_domain_packets_total[5m])
          / (rate(vpm_domain_packets_total[5m])
             + sum without (reason) (rate(vpm_domain_unverifiable_packets_total[5m])) > 0)
      # Only what can be pinned on one pair of interfaces.
      - record: vpm:pair_loss:ratio5m
        expr: rate(vpm_pair_lost_packets_total[5m]) / (rate(vpm_pair_packets_total[5m]) > 0)

  - name: vpm-findings
    rules:
      - alert: VpmInconsistency
        expr: vpm_inconsistencies > 0
        labels: {severity: critical}
        annotations:
          summary: "HOPs {{ $labels.from }} and {{ $labels.to }} disagree ({{ $labels.kind }})"
          description: On a link, one of the two neighbours lies, or the link is faulty.
      - alert: VpmNoticeReceived
        expr: increase(vpm_notices_received_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} reports an inconsistency; see vpm notices"
      - alert: VpmSlaTermMissed
        expr: vpm_sla_state{state="violated"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.domain }} misses '{{ $labels.term }}' in the collector's window"
      - alert: VpmSlaPeriodViolated
        expr: vpm_sla_period_state{state="violated"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.domain }} violates '{{ $labels.term }}' in its period so far"
      - alert: VpmSlaBudgetLow
        expr: vpm_sla_budget_left_ratio < 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.domain }} has {{ $value | humanizePercentage }} of the budget of '{{ $labels.term }}' left"
      - alert: VpmPairLoss
        expr: vpm:pair_loss:ratio5m > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.domain }} loses over 1% from {{ $labels.from_name }} to {{ $labels.to_name }}"
          description: "Any vpm_pair_dark_packets may instead have left by an interface with no HOP, NAT or a tunnel."
      - alert: VpmDomainLoss
        expr: vpm:domain_total_loss:ratio5m > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.domain }} loses over 1% of its traffic"
          description: "Any vpm_domain_dark_packets may instead have left by an interface with no HOP, NAT or a tunnel."
      - alert: VpmDomainLowCoverage
        expr: vpm:domain_coverage:ratio5m < 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Under 90% of the traffic through {{ $labels.domain }} is compared"
      - alert: VpmLowCoverage
        expr: vpm:segment_coverage:ratio < 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Under 90% of traffic from HOP {{ $labels.from }} to {{ $labels.to }} is compared"

  - name: vpm-health
    rules:
      - alert: VpmDown
        expr: up{job=~"vpm-(agent|server|collector)"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} does not answer"
      - alert: VpmNotObserving
        # An agent with one HOP has no `hop` label to join on.
        expr: >
          (vpm_attached == 0 or vpm_lag_seconds > 30) * on (job, instance, hop) group_left (iface) vpm_hop_info
          or ignoring (iface) (vpm_attached == 0 or vpm_lag_seconds > 30)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'The agent is not observing {{ or $labels.iface "its interface" }}; run vpm status'
      - alert: VpmUndeclaredMirror
        expr: vpm_mirror_suspected == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent sees only other hosts' frames; on a mirror port, set router_mac
      - alert: VpmStoreFailing
        expr: vpm_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The agent cannot write receipts; check its disk
      - alert: VpmOverloaded
        expr: vpm:records_dropped:ratio5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent gives up samples to keep its counts exact; give it more CPU
      - alert: VpmPathsOverflow
        expr: rate(vpm_overflow_packets_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some paths find no room; raise max_paths, or use a coarser prefix table
      - alert: VpmPeerSilent
        expr: vpm_collect_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "HOP {{ $labels.hop }} of {{ $labels.domain }} gives no receipts"
      - alert: VpmVerificationFailing
        expr: increase(vpm_collect_verify_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The collector cannot verify; see its log
      - alert: VpmCountersStalled
        expr: time() - vpm_domain_counted_timestamp_seconds > 900 or vpm_verifier_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Loss is not being counted; see the log of {{ $labels.job }}"
      - alert: VpmCertificateExpiring
        expr: min by (domain) (vpm_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The card of {{ $labels.domain }} ends within 30 days"
