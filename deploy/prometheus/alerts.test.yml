# Each rule is quiet at first, and fires once its series turn bad.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'agentkeys_serving', values: 1x9 0x10 }
    alert_rule_test:
      - { alertname: AgentKeysWorkerNotServing, eval_time: 10m }
      - alertname: AgentKeysWorkerNotServing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A worker is refusing every request.
              description: Its /healthz names the cause, which is a stale policy, its outbox or its funds.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_serving', values: 1x9 stale }
    alert_rule_test:
      - { alertname: AgentKeysWorkerMissing, eval_time: 12m }
      - alertname: AgentKeysWorkerMissing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No worker is being scraped.
              description: Check that a worker runs and that Prometheus reaches its /metrics.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_policy_age_seconds', values: 2x9 45x10 }
    alert_rule_test:
      - { alertname: AgentKeysPolicyStale, eval_time: 10m }
      - alertname: AgentKeysPolicyStale
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker's newest finalized block is over 30 seconds and 6 blocks old.
              description: Check its node. By default the worker stops serving at 60 seconds and 10 blocks.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_audit_lag_seconds', values: 3x9 90+60x10 }
    alert_rule_test:
      - { alertname: AgentKeysAuditStalled, eval_time: 11m }
      - alertname: AgentKeysAuditStalled
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A worker's records are not reaching the chain.
              description: Check the worker's log, its node and its balance.

  # What is late on a fast chain is usual with 12-second blocks.
  - interval: 1m
    input_series:
      - { series: 'agentkeys_block_time_seconds', values: 12x20 }
      - { series: 'agentkeys_policy_age_seconds', values: 60x9 80x10 }
      - { series: 'agentkeys_audit_lag_seconds', values: 90x20 }
    alert_rule_test:
      - { alertname: AgentKeysAuditStalled, eval_time: 10m }
      - { alertname: AgentKeysPolicyStale, eval_time: 9m }
      - alertname: AgentKeysPolicyStale
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker's newest finalized block is over 30 seconds and 6 blocks old.
              description: Check its node. By default the worker stops serving at 60 seconds and 10 blocks.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_vault_reserved_ratio', values: 0.4x9 0.5x10 }
    alert_rule_test:
      - { alertname: AgentKeysVaultCrowded, eval_time: 10m }
      - alertname: AgentKeysVaultCrowded
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker's vault is nearly half taken, which is where it starts to refuse strangers.
              description: See `agentkeys vault list`, and purge a master or raise max_vault_mib.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_outbox_depth', values: 50000-1000x20 40000+9000x20 }
    alert_rule_test:
      - { alertname: AgentKeysOutboxGrowing, eval_time: 20m }
      - alertname: AgentKeysOutboxGrowing
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker makes records faster than the chain takes them.
              description: It refuses each master that has its share of the outbox, and its log names them.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_paymaster_balance', values: 100x9 99x10 }
      - { series: 'agentkeys_paymaster_low_mark', values: 100x20 }
    alert_rule_test:
      - { alertname: AgentKeysPaymasterLow, eval_time: 11m }
      - alertname: AgentKeysPaymasterLow
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The paymaster is under its low mark.
              description: Add to it with `agentkeys paymaster fund`.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_worker_balance', values: 100000x60 99000-1000x60 }
    alert_rule_test:
      - { alertname: AgentKeysWorkerFundsFalling, eval_time: 60m }
      - alertname: AgentKeysWorkerFundsFalling
        eval_time: 100m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker is paying for records and will run out within a day.
              description: Fund the paymaster, raise its cap, or send the worker funds.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_limited_total{class="known"}', values: 0+400x40 }
      - { series: 'agentkeys_limited_total{class="isolated"}', values: 0x15 400+400x25 }
    alert_rule_test:
      - { alertname: AgentKeysPeersLimited, eval_time: 25m }
      - alertname: AgentKeysPeersLimited
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker has refused over 10 peer messages a second for 10 minutes.
              description: The dashboard's top offenders show whose they are.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_abuse_flags_total{flag="spam"}', values: 0+1x20 40+20x10 }
    alert_rule_test:
      - { alertname: AgentKeysAbuseFlags, eval_time: 20m }
      - alertname: AgentKeysAbuseFlags
        eval_time: 26m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A worker flagged over 50 requests in 10 minutes.
              description: See `agentkeys usage --action flagged --since 10m`.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_lockouts_total', values: 0x10 1x10 9x5 }
    alert_rule_test:
      - { alertname: AgentKeysLockouts, eval_time: 20m }
      - alertname: AgentKeysLockouts
        eval_time: 24m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Over 5 login lockouts in 15 minutes.
              description: Either a client has a wrong key, or somebody is guessing.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_trust_lookup_seconds_bucket{le="0.001"}', values: 0+100x15 1500x25 }
      - { series: 'agentkeys_trust_lookup_seconds_bucket{le="0.01"}', values: 0+100x41 }
      - { series: 'agentkeys_trust_lookup_seconds_bucket{le="+Inf"}', values: 0+100x41 }
    alert_rule_test:
      - { alertname: AgentKeysTrustLookupSlow, eval_time: 20m }
      - alertname: AgentKeysTrustLookupSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The slowest 1% of trust lookups take over a millisecond.
              description: Check the worker's CPU.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_connected', values: 1x9 stale }
    alert_rule_test:
      - { alertname: AgentKeysAuditorMissing, eval_time: 12m }
      - alertname: AgentKeysAuditorMissing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: No auditor is being scraped.
              description: Check that an auditor runs and that Prometheus reaches its /metrics.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_stalled', values: 0x9 1x10 }
    alert_rule_test:
      - { alertname: AgentKeysIndexStalled, eval_time: 10m }
      - alertname: AgentKeysIndexStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: An auditor's index has stopped advancing.
              description: Either its nodes are down, or the chain has stopped finalizing.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_unknown_events', values: 2x9 5x80 }
    alert_rule_test:
      - { alertname: AgentKeysUnknownEvents, eval_time: 9m }
      - alertname: AgentKeysUnknownEvents
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The chain has events that an auditor cannot decode.
              description: Upgrade it. See `agentkeys usage --action unknown_event`.
      - { alertname: AgentKeysUnknownEvents, eval_time: 80m }

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_finalized_block', values: 0+60x40 }
      - { series: 'agentkeys_auditor_indexed_block', values: 0+60x10 610+10x30 }
    alert_rule_test:
      - { alertname: AgentKeysIndexBehind, eval_time: 20m }
      - alertname: AgentKeysIndexBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: An auditor is over 100 blocks behind.
              description: A pruning node drops blocks that are not indexed in time.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_missing_blocks', values: 0x9 300x10 }
    alert_rule_test:
      - { alertname: AgentKeysIndexGap, eval_time: 9m }
      - alertname: AgentKeysIndexGap
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Blocks were pruned before an auditor indexed them.
              description: Build the index again from an archive node.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_open_alerts{kind="breach"}', values: 0x9 1x10 }
      - { series: 'agentkeys_auditor_open_alerts{kind="spike"}', values: 1x20 }
    alert_rule_test:
      - { alertname: AgentKeysLimitBreached, eval_time: 9m }
      - alertname: AgentKeysLimitBreached
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical, kind: breach }
            exp_annotations:
              summary: The chain caught a worker serving against the policy.
              description: See `agentkeys usage --action limit_breached`.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_open_alerts{kind="under_review"}', values: 0x9 1x10 }
      - { series: 'agentkeys_auditor_open_alerts{kind="breach"}', values: 1x20 }
    alert_rule_test:
      - { alertname: AgentKeysUnusualActivity, eval_time: 9m }
      - alertname: AgentKeysUnusualActivity
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, kind: under_review }
            exp_annotations:
              summary: An auditor has an open under_review alert.
              description: Its dashboard names the session or the user.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_paymaster_balance', values: 1000x40 }
      - { series: 'agentkeys_auditor_paymaster_burn_per_day', values: 300x9 400x30 }
    alert_rule_test:
      - { alertname: AgentKeysPaymasterRunningOut, eval_time: 20m }
      - alertname: AgentKeysPaymasterRunningOut
        eval_time: 27m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The paymaster lasts under three days at its present rate.
              description: Add to it with `agentkeys paymaster fund`.

  - interval: 1m
    input_series:
      - { series: 'agentkeys_auditor_webhook_failures_total', values: 0x4 1x25 2+1x30 }
    alert_rule_test:
      - { alertname: AgentKeysWebhookFailing, eval_time: 25m }
      - alertname: AgentKeysWebhookFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: An auditor cannot post its alerts.
              description: Its log has the webhook's answer.
