# Prometheus alert rules for Concise. List this file under `rule_files` in prometheus.yml.
groups:
  - name: concise
    rules:
      - alert: ConciseSwitchAway
        expr: >-
          concise_switch_connected == 0 unless concise_switch_held_back == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Switch {{ $labels.switch }} is not connected to its controller"
          description: "It forwards by its last table and gets no changes. `concise status` shows the error."
      - alert: ConciseSwitchHeldBack
        expr: >-
          concise_switch_held_back == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Switch {{ $labels.switch }} keeps another owner's table"
          description: "Check the controller's --state and --switch. If they are right, run `concise switch adopt`."
      - alert: ConciseSwitchLagging
        expr: >-
          concise_switch_applied_version
          < on (job, instance) group_left concise_controller_version offset 1m
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Switch {{ $labels.switch }} is connected but over a minute behind"
          description: "Its forwarder may be stopped or short of CPU."
      # Give the controllers of each cluster a job of their own.
      - alert: ConciseNoLeader
        expr: >-
          max by (job) (concise_cluster_leads) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No controller of {{ $labels.job }} leads"
          description: "The switches forward by their last tables and get no changes. `concise status` shows the cause."
      - alert: ConciseEtcdUnusable
        expr: >-
          concise_cluster_etcd_usable == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Controller {{ $labels.instance }} cannot use etcd, so it cannot take over"
          description: "Its log shows the error."
      - alert: ConciseEtcdNotCompacted
        expr: >-
          concise_cluster_compaction_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Controller {{ $labels.instance }} cannot compact etcd, which may fill its quota"
          description: "Give the user of --etcd-user the role root."
      - alert: ConciseTableCollapsed
        expr: >-
          concise_switch_static_routes < 0.5 * max_over_time(concise_switch_static_routes[30m])
          and max_over_time(concise_switch_static_routes[30m]) > 100
        labels:
          severity: critical
        annotations:
          summary: "Switch {{ $labels.switch }} has lost over half its routes"
          description: "`concise route log` shows the change, and `concise route rollback` undoes it."
      - alert: ConciseForwarderGone
        expr: >-
          max_over_time(concise_forwarding_seconds_total[1h]) unless concise_forwarding_seconds_total
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Forwarder {{ $labels.instance }} no longer serves its metrics"
          description: "It may have ended, or its host may be out of reach. This alert ends after an hour."
      - alert: ConciseDroppingFrames
        expr: >-
          sum by (job, instance) (rate(
          concise_drops_total{reason=~"tx_full|too_big|link_down|park_full|controller_full"}[5m]))
          > 0.001 * sum by (job, instance) (rate(concise_port_rx_packets_total[5m]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Over 0.1% of frames are dropped for want of room or of a link"
          description: "`concise stats --watch` shows the reasons."
      - alert: ConciseMissingFrames
        expr: >-
          rate(concise_port_rx_missed_total[5m]) > 0.001 * rate(concise_port_rx_packets_total[5m])
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Port {{ $labels.port }} loses over 0.1% of its frames before they are received"
          description: "Give the forwarder more lcores, or --busy-poll."
      - alert: ConciseTableFull
        expr: >-
          concise_switch_actions > 0.9 * concise_switch_max_actions
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Switch {{ $labels.switch }} uses over 90% of the actions that its cells hold"
          description: "Raise its --cell-bits."
      - alert: ConciseLearnLimitReached
        expr: >-
          concise_switch_learn_limit_reached == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Switch {{ $labels.switch }} learns no new stations"
          description: "Look for a flood of source addresses, or raise --learn-limit."
      - alert: ConciseServerDead
        expr: >-
          concise_pool_member_healthy == 0 unless concise_pool_member_draining == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Member {{ $labels.member }} of pool {{ $labels.pool }} fails its check"
          description: "The controller's log has the cause."
      - alert: ConcisePoolAllFailing
        expr: >-
          concise_pool_all_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "All members of pool {{ $labels.pool }} fail their check, so all of them get traffic"
          description: "Either the service is down, or the controller cannot reach the servers."
      - alert: ConciseChangeStalled
        expr: >-
          min_over_time(concise_service_change_seconds_left[10m]) >= concise_service_idle_seconds
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A change of service {{ $labels.service }} does not come nearer to settling"
          description: "Look for a switch that is away, for --pin-limit, and for a flood of stray packets."
      - alert: ConcisePinLimitNear
        expr: >-
          concise_pins > 0.9 * concise_pin_limit
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Over 90% of --pin-limit is used"
          description: "At the limit no new connection is pinned, and no change settles."
      - alert: ConciseBalancerFlooded
        expr: >-
          rate(concise_balancer_unremembered_syns_total[5m]) + rate(concise_balancer_lost_reports_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Balancer {{ $labels.instance }} sees more new connections than it can pin"
          description: "During a change, a flood of SYNs or of stray packets has this effect."
      - alert: ConciseCertificateExpiring
        expr: >-
          concise_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The certificate of --tls-{{ $labels.file }} expires within 14 days"
          description: "Replace the file, and run `systemctl reload` on the service."
