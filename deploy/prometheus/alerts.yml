# Critical: the DCS has the loops, soon will, or should. Warning: control carries on, but someone should look.
groups:
  - name: plantmpc
    rules:
      # A target that is discovered, as on Kubernetes, vanishes with its pod and is never seen to be down.
      - alert: PlantmpcDown
        expr: >-
          group by (job, instance) (last_over_time(up{job="plantmpc"}[1d]))
          unless on (job, instance) up{job="plantmpc"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The controller at {{ $labels.instance }} does not answer."
          runbook_url: docs/alerts.md#plantmpcdown

      - alert: PlantmpcNotScraped
        expr: absent(up{job="plantmpc"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Prometheus knows no controller under the job name plantmpc.
          runbook_url: docs/alerts.md#plantmpcnotscraped

      - alert: PlantmpcLoopStalled
        expr: plantmpc_loop_turning == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.controller }} answers, but its cycles have stopped."
          runbook_url: docs/alerts.md#plantmpcloopstalled

      # Before its first cycle a controller may be watching for another's heartbeat, for over a sample time.
      - alert: PlantmpcLinkLost
        expr: plantmpc_link_up == 0 and plantmpc_cycles_total > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.controller }} has no contact with the DCS."
          runbook_url: docs/alerts.md#plantmpclinklost

      - alert: PlantmpcShed
        expr: increase(plantmpc_sheds_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.controller }} gave control back to the DCS: {{ $labels.cause }}."
          runbook_url: docs/alerts.md#plantmpcshed

      # A restart can be over before PlantmpcDown fires, and it ends in mode off.
      - alert: PlantmpcRestarted
        expr: >-
          resets(plantmpc_cycles_total[15m]) > 0
          and ignoring (mode) max_over_time(plantmpc_mode{mode="control"}[15m]) == 1
          unless ignoring (mode) plantmpc_mode{mode="control"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.controller }} has restarted, and is no longer in control."
          runbook_url: docs/alerts.md#plantmpcrestarted

      - alert: PlantmpcOutOfControl
        expr: plantmpc_requested_mode{mode="control"} == 1 and plantmpc_mode{mode="control"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} was asked to control, and does not."
          runbook_url: docs/alerts.md#plantmpcoutofcontrol

      - alert: PlantmpcMissedCycles
        expr: increase(plantmpc_missed_cycles_total[15m]) + increase(plantmpc_late_cycles_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} has missed cycles, or ended them too late."
          runbook_url: docs/alerts.md#plantmpcmissedcycles

      - alert: PlantmpcSolverFailing
        expr: increase(plantmpc_solver_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} has had cycles in which no plan was found."
          runbook_url: docs/alerts.md#plantmpcsolverfailing

      - alert: PlantmpcStandbyLost
        expr: plantmpc_condition{code="standby_lost"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} has a redundant server that could not take over."
          runbook_url: docs/alerts.md#plantmpcstandbylost

      # A simple server shows 0 for ever.
      - alert: PlantmpcServerDegraded
        expr: plantmpc_server_service_level > 1 < 200 and plantmpc_server_in_use == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} uses {{ $labels.url }}, whose ServiceLevel is {{ $value }}."
          runbook_url: docs/alerts.md#plantmpcserverdegraded

      - alert: PlantmpcTagUnusable
        expr: plantmpc_condition{code="tag_unusable"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} does without a tag that is missing or too slow."
          runbook_url: docs/alerts.md#plantmpctagunusable

      - alert: PlantmpcValueForced
        expr: plantmpc_condition{code="forced"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} is forced or constant in the DCS."
          runbook_url: docs/alerts.md#plantmpcvalueforced

      - alert: PlantmpcMaskedTooLong
        expr: plantmpc_condition{code="masked_too_long"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} has been masked for too long."
          runbook_url: docs/alerts.md#plantmpcmaskedtoolong

      - alert: PlantmpcVariableLost
        expr: plantmpc_condition{code=~"reading_lost|disturbance_lost|bad_readback|readback_mismatch"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} does without {{ $labels.variable }}: {{ $labels.code }}."
          runbook_url: docs/alerts.md#plantmpcvariablelost

      # It comes and goes. One that lasts becomes readback_mismatch.
      - alert: PlantmpcReadbackDiffers
        expr: max_over_time(plantmpc_condition{code="readback_differs"}[5m]) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: the readback of {{ $labels.variable }} keeps differing from what was written."
          runbook_url: docs/alerts.md#plantmpcreadbackdiffers

      - alert: PlantmpcNoResponse
        expr: plantmpc_condition{code="no_response"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} has moved {{ $labels.variable }} far, and the plant does not answer."
          runbook_url: docs/alerts.md#plantmpcnoresponse

      - alert: PlantmpcWrongWay
        expr: plantmpc_condition{code="wrong_way"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} moves against the model, so control may make it worse."
          runbook_url: docs/alerts.md#plantmpcwrongway

      - alert: PlantmpcOscillating
        expr: plantmpc_condition{code="oscillating"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} is oscillating."
          runbook_url: docs/alerts.md#plantmpcoscillating

      - alert: PlantmpcOffSetpoint
        expr: plantmpc_condition{code="off_setpoint"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} stays far from its setpoint."
          runbook_url: docs/alerts.md#plantmpcoffsetpoint

      # Out of control, the limits are not the controller's to hold.
      - alert: PlantmpcBeyondLimit
        expr: >-
          plantmpc_condition{code="beyond_limit"} == 1
          and ignoring (code, variable, mode) plantmpc_mode{mode="control"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} reads beyond its limit."
          runbook_url: docs/alerts.md#plantmpcbeyondlimit

      - alert: PlantmpcLimitGivenUp
        expr: plantmpc_condition{code="limit_given_up"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} cannot hold a limit of {{ $labels.variable }}."
          runbook_url: docs/alerts.md#plantmpclimitgivenup

      - alert: PlantmpcNoRoom
        expr: >-
          plantmpc_condition{code=~"setpoint_given_up|unbalanced|no_mvs"} == 1
          and ignoring (code, variable, mode) plantmpc_mode{mode="control"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} lacks the MVs for its job: {{ $labels.code }}{{ with $labels.variable }} ({{ . }}){{ end }}."
          runbook_url: docs/alerts.md#plantmpcnoroom

      - alert: PlantmpcModelDrifting
        expr: plantmpc_condition{code="model_drifting"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} keeps differing from the model."
          runbook_url: docs/alerts.md#plantmpcmodeldrifting

      # A wrong gain is a verdict on much evidence, so once is enough. The rest must last, or keep coming back.
      - alert: PlantmpcNeedsEngineer
        expr: >-
          max_over_time(plantmpc_condition{code="wrong_gain"}[2h])
          or max_over_time(plantmpc_condition{code=~"doubtful_gain|dependent|estimate_restarted|solver_fallback"}[15m])
          or max_over_time(plantmpc_condition{code=~"write_refused|report_refused"}[15m])
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} needs its engineer: {{ $labels.code }}{{ with $labels.variable }} ({{ . }}){{ end }}."
          runbook_url: docs/alerts.md#plantmpcneedsengineer

      - alert: PlantmpcStorageFailing
        expr: plantmpc_storage_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.controller }} cannot store its history or the operators' entries."
          runbook_url: docs/alerts.md#plantmpcstoragefailing

      - alert: PlantmpcCertificateExpiring
        expr: (plantmpc_certificate_expiry_timestamp_seconds - time()) / 86400 < 30
        labels: {severity: warning}
        annotations:
          summary: 'The certificate of {{ $labels.controller }} has {{ $value | printf "%.0f" }} days left.'
          runbook_url: docs/alerts.md#plantmpccertificateexpiring

      - alert: PlantmpcServerCertificateExpiring
        expr: (plantmpc_server_certificate_expiry_timestamp_seconds - time()) / 86400 < 30
        labels: {severity: warning}
        annotations:
          summary: 'The certificate of {{ $labels.url }} has {{ $value | printf "%.0f" }} days left.'
          runbook_url: docs/alerts.md#plantmpcservercertificateexpiring
