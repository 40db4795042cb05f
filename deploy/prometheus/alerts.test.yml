# Run with: promtool test rules alerts.test.yml
# A check that lists no alerts expects none.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: A controller stops answering; one lost scrape and another job do not count
    interval: 1m
    input_series:
      - series: 'up{job="plantmpc", instance="kiln"}'
        values: 1 0 1 1 0 0 0 1
      - series: 'up{job="printer", instance="office"}'
        values: 0x7
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantmpcDown}
      - {eval_time: 2m, alertname: PlantmpcDown}
      - eval_time: 5m
        alertname: PlantmpcDown
        exp_alerts:
          - exp_labels: {severity: critical, job: plantmpc, instance: kiln}
            exp_annotations:
              summary: "The controller at kiln does not answer."
              runbook_url: docs/alerts.md#plantmpcdown
      - {eval_time: 7m, alertname: PlantmpcDown}
      - {eval_time: 7m, alertname: PlantmpcNotScraped}

  - name: A pod vanishes
    interval: 1m
    input_series:
      - series: 'up{job="plantmpc", instance="kiln"}'
        values: 1 1 stale
      - series: 'up{job="plantmpc", instance="dryer"}'
        values: 1x60
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantmpcDown}
      - eval_time: 60m
        alertname: PlantmpcDown
        exp_alerts:
          - exp_labels: {severity: critical, job: plantmpc, instance: kiln}
            exp_annotations:
              summary: "The controller at kiln does not answer."
              runbook_url: docs/alerts.md#plantmpcdown

  - name: The job has another name
    interval: 1m
    input_series:
      - series: 'up{job="pods", instance="kiln"}'
        values: 1x9
    alert_rule_test:
      - eval_time: 6m
        alertname: PlantmpcNotScraped
        exp_alerts:
          - exp_labels: {severity: warning, job: plantmpc}
            exp_annotations:
              summary: "Prometheus knows no controller under the job name plantmpc."
              runbook_url: docs/alerts.md#plantmpcnotscraped

  - name: The loop stalls
    interval: 1m
    input_series:
      - series: 'plantmpc_loop_turning{controller="kiln"}'
        values: 1 1 0 0 1
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantmpcLoopStalled}
      - eval_time: 3m
        alertname: PlantmpcLoopStalled
        exp_alerts:
          - exp_labels: {severity: critical, controller: kiln}
            exp_annotations:
              summary: "kiln answers, but its cycles have stopped."
              runbook_url: docs/alerts.md#plantmpcloopstalled
      - {eval_time: 4m, alertname: PlantmpcLoopStalled}

  - name: The link is lost, after a slow start
    interval: 1m
    input_series:
      - series: 'plantmpc_link_up{controller="kiln"}'
        values: 0 0 0 1 0 0 1
      - series: 'plantmpc_cycles_total{controller="kiln"}'
        values: 0 0 0 1 2 3 4
    alert_rule_test:
      - {eval_time: 2m, alertname: PlantmpcLinkLost}
      - eval_time: 5m
        alertname: PlantmpcLinkLost
        exp_alerts:
          - exp_labels: {severity: critical, controller: kiln}
            exp_annotations:
              summary: "kiln has no contact with the DCS."
              runbook_url: docs/alerts.md#plantmpclinklost
      - {eval_time: 6m, alertname: PlantmpcLinkLost}

  - name: A shed that nobody answers for half an hour
    interval: 1m
    input_series:
      - series: 'plantmpc_sheds_total{controller="kiln", cause="link_lost"}'
        values: 0x4 1x40
      - series: 'plantmpc_sheds_total{controller="kiln", cause="late"}'
        values: 2x45
      - series: 'plantmpc_requested_mode{controller="kiln", mode="control"}'
        values: 1x45
      - series: 'plantmpc_mode{controller="kiln", mode="control"}'
        values: 1x4 0x29 1x10
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcShed}
      - eval_time: 5m
        alertname: PlantmpcShed
        exp_alerts:
          - exp_labels: {severity: critical, controller: kiln, cause: link_lost}
            exp_annotations:
              summary: "kiln gave control back to the DCS: link_lost."
              runbook_url: docs/alerts.md#plantmpcshed
      - {eval_time: 21m, alertname: PlantmpcShed}
      - {eval_time: 19m, alertname: PlantmpcOutOfControl}
      - eval_time: 21m
        alertname: PlantmpcOutOfControl
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, mode: control}
            exp_annotations:
              summary: "kiln was asked to control, and does not."
              runbook_url: docs/alerts.md#plantmpcoutofcontrol
      - {eval_time: 35m, alertname: PlantmpcOutOfControl}

  - name: A restart ends control; that of an idle controller does not count
    interval: 1m
    input_series:
      - series: 'plantmpc_cycles_total{controller="kiln"}'
        values: 10+1x4 0+1x9
      - series: 'plantmpc_mode{controller="kiln", mode="control"}'
        values: 1x4 0x4 1x4
      - series: 'plantmpc_sheds_total{controller="kiln", cause="late"}'
        values: 2x4 0x9
      - series: 'plantmpc_cycles_total{controller="dryer"}'
        values: 10+1x4 0+1x9
      - series: 'plantmpc_mode{controller="dryer", mode="control"}'
        values: 0x14
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcRestarted}
      - eval_time: 6m
        alertname: PlantmpcRestarted
        exp_alerts:
          - exp_labels: {severity: critical, controller: kiln}
            exp_annotations:
              summary: "kiln has restarted, and is no longer in control."
              runbook_url: docs/alerts.md#plantmpcrestarted
      - {eval_time: 6m, alertname: PlantmpcShed}
      - {eval_time: 10m, alertname: PlantmpcRestarted}

  - name: One cycle is missed, and later one is late
    interval: 1m
    input_series:
      - series: 'plantmpc_missed_cycles_total{controller="kiln"}'
        values: 0x4 1x30
      - series: 'plantmpc_late_cycles_total{controller="kiln"}'
        values: 0x29 1x5
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcMissedCycles}
      - eval_time: 5m
        alertname: PlantmpcMissedCycles
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln}
            exp_annotations:
              summary: "kiln has missed cycles, or ended them too late."
              runbook_url: docs/alerts.md#plantmpcmissedcycles
      - {eval_time: 25m, alertname: PlantmpcMissedCycles}
      - eval_time: 30m
        alertname: PlantmpcMissedCycles
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln}
            exp_annotations:
              summary: "kiln has missed cycles, or ended them too late."
              runbook_url: docs/alerts.md#plantmpcmissedcycles

  - name: The solver fails
    interval: 1m
    input_series:
      - series: 'plantmpc_solver_failures_total{controller="kiln"}'
        values: 0x4 1x20
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcSolverFailing}
      - eval_time: 5m
        alertname: PlantmpcSolverFailing
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln}
            exp_annotations:
              summary: "kiln has had cycles in which no plan was found."
              runbook_url: docs/alerts.md#plantmpcsolverfailing
      - {eval_time: 21m, alertname: PlantmpcSolverFailing}

  - name: A mask outlasts its time
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="masked", variable="lime"}'
        values: 1x4 stale
      - series: 'plantmpc_condition{controller="kiln", code="masked_too_long", variable="lime"}'
        values: _x5 1 1 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcMaskedTooLong}
      - eval_time: 5m
        alertname: PlantmpcMaskedTooLong
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: masked_too_long, variable: lime}
            exp_annotations:
              summary: "kiln: lime has been masked for too long."
              runbook_url: docs/alerts.md#plantmpcmaskedtoolong
      - {eval_time: 7m, alertname: PlantmpcMaskedTooLong}

  - name: A sensor dies; a loop that the operator took does not count
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="reading_lost", variable="lime"}'
        values: 1x9
      - series: 'plantmpc_condition{controller="kiln", code="local", variable="fuel"}'
        values: 1x9
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcVariableLost}
      - eval_time: 5m
        alertname: PlantmpcVariableLost
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: reading_lost, variable: lime}
            exp_annotations:
              summary: "kiln does without lime: reading_lost."
              runbook_url: docs/alerts.md#plantmpcvariablelost

  - name: A limit is given up, briefly and then for good
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="limit_given_up", variable="oxygen"}'
        values: 1x3 stale 1x15
    alert_rule_test:
      - {eval_time: 12m, alertname: PlantmpcLimitGivenUp}
      - eval_time: 15m
        alertname: PlantmpcLimitGivenUp
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: limit_given_up, variable: oxygen}
            exp_annotations:
              summary: "kiln cannot hold a limit of oxygen."
              runbook_url: docs/alerts.md#plantmpclimitgivenup

  - name: The model drifts
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="model_drifting", variable="lime"}'
        values: 1x35
    alert_rule_test:
      - {eval_time: 29m, alertname: PlantmpcModelDrifting}
      - eval_time: 30m
        alertname: PlantmpcModelDrifting
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: model_drifting, variable: lime}
            exp_annotations:
              summary: "kiln: lime keeps differing from the model."
              runbook_url: docs/alerts.md#plantmpcmodeldrifting

  - name: The disk fails
    interval: 1m
    input_series:
      - series: 'plantmpc_storage_failing{controller="kiln"}'
        values: 0 1 1 0
    alert_rule_test:
      - {eval_time: 1m, alertname: PlantmpcStorageFailing}
      - eval_time: 2m
        alertname: PlantmpcStorageFailing
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln}
            exp_annotations:
              summary: "kiln cannot store its history or the operators' entries."
              runbook_url: docs/alerts.md#plantmpcstoragefailing
      - {eval_time: 3m, alertname: PlantmpcStorageFailing}

  - name: The certificate ends in 30 days and 5 minutes
    interval: 1m
    input_series:
      - series: 'plantmpc_certificate_expiry_timestamp_seconds{controller="kiln"}'
        values: 2592300x9
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcCertificateExpiring}
      - eval_time: 6m
        alertname: PlantmpcCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln}
            exp_annotations:
              summary: "The certificate of kiln has 30 days left."
              runbook_url: docs/alerts.md#plantmpccertificateexpiring

  - name: A standby is lost
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="standby_lost"}'
        values: 1x6 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcStandbyLost}
      - eval_time: 5m
        alertname: PlantmpcStandbyLost
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: standby_lost}
            exp_annotations:
              summary: "kiln has a redundant server that could not take over."
              runbook_url: docs/alerts.md#plantmpcstandbylost
      - {eval_time: 7m, alertname: PlantmpcStandbyLost}

  - name: The server in use is degraded; a standby and a simple server do not count
    interval: 1m
    input_series:
      - series: 'plantmpc_server_service_level{controller="kiln", url="a"}'
        values: 120x16 200
      - series: 'plantmpc_server_in_use{controller="kiln", url="a"}'
        values: 1x17
      - series: 'plantmpc_server_service_level{controller="kiln", url="b"}'
        values: 100x17
      - series: 'plantmpc_server_in_use{controller="kiln", url="b"}'
        values: 0x17
      - series: 'plantmpc_server_service_level{controller="dryer", url="c"}'
        values: 0x17
      - series: 'plantmpc_server_in_use{controller="dryer", url="c"}'
        values: 1x17
    alert_rule_test:
      - {eval_time: 14m, alertname: PlantmpcServerDegraded}
      - eval_time: 15m
        alertname: PlantmpcServerDegraded
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, url: a}
            exp_annotations:
              summary: "kiln uses a, whose ServiceLevel is 120."
              runbook_url: docs/alerts.md#plantmpcserverdegraded
      - {eval_time: 17m, alertname: PlantmpcServerDegraded}

  - name: A tag goes missing
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="tag_unusable", variable="lime"}'
        values: 1x6 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcTagUnusable}
      - eval_time: 5m
        alertname: PlantmpcTagUnusable
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: tag_unusable, variable: lime}
            exp_annotations:
              summary: "kiln does without a tag that is missing or too slow."
              runbook_url: docs/alerts.md#plantmpctagunusable
      - {eval_time: 7m, alertname: PlantmpcTagUnusable}

  - name: A technician forces a value
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="forced", variable="lime"}'
        values: 1x6 stale
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcValueForced}
      - eval_time: 5m
        alertname: PlantmpcValueForced
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: forced, variable: lime}
            exp_annotations:
              summary: "kiln: lime is forced or constant in the DCS."
              runbook_url: docs/alerts.md#plantmpcvalueforced
      - {eval_time: 7m, alertname: PlantmpcValueForced}

  - name: One readback differs again and again, and another only once
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="readback_differs", variable="fuel"}'
        values: 1 stale _ _ 1 stale _ _ 1 stale _ _ 1 stale _ _ 1 stale _ _
      - series: 'plantmpc_condition{controller="kiln", code="readback_differs", variable="air"}'
        values: 1x3 stale
    alert_rule_test:
      - {eval_time: 14m, alertname: PlantmpcReadbackDiffers}
      - eval_time: 15m
        alertname: PlantmpcReadbackDiffers
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: readback_differs, variable: fuel}
            exp_annotations:
              summary: "kiln: the readback of fuel keeps differing from what was written."
              runbook_url: docs/alerts.md#plantmpcreadbackdiffers
      - {eval_time: 22m, alertname: PlantmpcReadbackDiffers}

  - name: A valve sticks
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="no_response", variable="fuel"}'
        values: _ 1 stale
    alert_rule_test:
      - {eval_time: 0m, alertname: PlantmpcNoResponse}
      - eval_time: 1m
        alertname: PlantmpcNoResponse
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: no_response, variable: fuel}
            exp_annotations:
              summary: "kiln has moved fuel far, and the plant does not answer."
              runbook_url: docs/alerts.md#plantmpcnoresponse
      - {eval_time: 2m, alertname: PlantmpcNoResponse}

  - name: A gain changes its sign
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="wrong_way", variable="lime"}'
        values: _ 1 stale
    alert_rule_test:
      - {eval_time: 0m, alertname: PlantmpcWrongWay}
      - eval_time: 1m
        alertname: PlantmpcWrongWay
        exp_alerts:
          - exp_labels: {severity: critical, controller: kiln, code: wrong_way, variable: lime}
            exp_annotations:
              summary: "kiln: lime moves against the model, so control may make it worse."
              runbook_url: docs/alerts.md#plantmpcwrongway
      - {eval_time: 2m, alertname: PlantmpcWrongWay}

  - name: A CV oscillates
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="oscillating", variable="lime"}'
        values: 1x11 stale
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantmpcOscillating}
      - eval_time: 10m
        alertname: PlantmpcOscillating
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: oscillating, variable: lime}
            exp_annotations:
              summary: "kiln: lime is oscillating."
              runbook_url: docs/alerts.md#plantmpcoscillating
      - {eval_time: 12m, alertname: PlantmpcOscillating}

  - name: A CV stays away from its setpoint
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="off_setpoint", variable="lime"}'
        values: 1x11 stale
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantmpcOffSetpoint}
      - eval_time: 10m
        alertname: PlantmpcOffSetpoint
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: off_setpoint, variable: lime}
            exp_annotations:
              summary: "kiln: lime stays far from its setpoint."
              runbook_url: docs/alerts.md#plantmpcoffsetpoint
      - {eval_time: 12m, alertname: PlantmpcOffSetpoint}

  - name: A CV is beyond its limit; out of control that does not count
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="beyond_limit", variable="oxygen"}'
        values: 1x6 stale
      - series: 'plantmpc_mode{controller="kiln", mode="control"}'
        values: 1x7
      - series: 'plantmpc_condition{controller="dryer", code="beyond_limit", variable="moisture"}'
        values: 1x7
      - series: 'plantmpc_mode{controller="dryer", mode="control"}'
        values: 0x7
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcBeyondLimit}
      - eval_time: 5m
        alertname: PlantmpcBeyondLimit
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: beyond_limit, variable: oxygen}
            exp_annotations:
              summary: "kiln: oxygen reads beyond its limit."
              runbook_url: docs/alerts.md#plantmpcbeyondlimit
      - {eval_time: 7m, alertname: PlantmpcBeyondLimit}

  - name: A server's certificate ends in 30 days and 5 minutes
    interval: 1m
    input_series:
      - series: 'plantmpc_server_certificate_expiry_timestamp_seconds{controller="kiln", url="a"}'
        values: 2592300x9
    alert_rule_test:
      - {eval_time: 4m, alertname: PlantmpcServerCertificateExpiring}
      - eval_time: 6m
        alertname: PlantmpcServerCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, url: a}
            exp_annotations:
              summary: "The certificate of a has 30 days left."
              runbook_url: docs/alerts.md#plantmpcservercertificateexpiring

  - name: A level cannot be balanced; in advise, or for a short while, that does not count
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="unbalanced", variable="level"}'
        values: 1x11 stale
      - series: 'plantmpc_condition{controller="kiln", code="setpoint_given_up", variable="lime"}'
        values: 1x5 stale
      - series: 'plantmpc_mode{controller="kiln", mode="control"}'
        values: 1x12
      - series: 'plantmpc_condition{controller="dryer", code="no_mvs"}'
        values: 1x12
      - series: 'plantmpc_mode{controller="dryer", mode="control"}'
        values: 0x12
    alert_rule_test:
      - {eval_time: 9m, alertname: PlantmpcNoRoom}
      - eval_time: 10m
        alertname: PlantmpcNoRoom
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: unbalanced, variable: level}
            exp_annotations:
              summary: "kiln lacks the MVs for its job: unbalanced (level)."
              runbook_url: docs/alerts.md#plantmpcnoroom
      - {eval_time: 12m, alertname: PlantmpcNoRoom}

  - name: A gain is found wrong once, and a solver fails again and again; one refused write and a mask do not count
    interval: 1m
    input_series:
      - series: 'plantmpc_condition{controller="kiln", code="wrong_gain", variable="lime"}'
        values: 1 stale
      - series: 'plantmpc_condition{controller="kiln", code="solver_fallback"}'
        values: 1 stale _x8 1 stale _x8 1 stale
      - series: 'plantmpc_condition{controller="kiln", code="write_refused", variable="fuel"}'
        values: 1x3 stale
      - series: 'plantmpc_condition{controller="kiln", code="masked", variable="lime"}'
        values: 1x130
    alert_rule_test:
      - {eval_time: 29m, alertname: PlantmpcNeedsEngineer}
      - eval_time: 30m
        alertname: PlantmpcNeedsEngineer
        exp_alerts:
          - exp_labels: {severity: warning, controller: kiln, code: wrong_gain, variable: lime}
            exp_annotations:
              summary: "kiln needs its engineer: wrong_gain (lime)."
              runbook_url: docs/alerts.md#plantmpcneedsengineer
          - exp_labels: {severity: warning, controller: kiln, code: solver_fallback}
            exp_annotations:
              summary: "kiln needs its engineer: solver_fallback."
              runbook_url: docs/alerts.md#plantmpcneedsengineer
      - {eval_time: 121m, alertname: PlantmpcNeedsEngineer}
