# For `promtool test rules`. Each alert has one series that must raise it, and one that must not.
rule_files:
  - ../monitoring/alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: 'concise_switch_connected{switch="away"}'
        values: 0x20
      - series: 'concise_switch_connected{switch="held"}'
        values: 0x20
      - series: 'concise_switch_connected{switch="well"}'
        values: 1x20
      - series: 'concise_switch_held_back{switch="held"}'
        values: 1x20
      - series: 'concise_switch_held_back{switch="away"}'
        values: 0x20
      - series: 'concise_controller_version'
        values: 100+100x20
      - series: 'concise_switch_applied_version{switch="well"}'
        values: 99+100x20
      - series: 'concise_switch_applied_version{switch="slow"}'
        values: 100x20
      - series: 'concise_cluster_leads{job="leaderless",instance="a"}'
        values: 0x20
      - series: 'concise_cluster_leads{job="well",instance="a"}'
        values: 0x20
      - series: 'concise_cluster_leads{job="well",instance="b"}'
        values: 1x20
      - series: 'concise_cluster_compaction_failed{instance="denied"}'
        values: 1x20
      - series: 'concise_cluster_compaction_failed{instance="well"}'
        values: 0x20
      - series: 'concise_switch_static_routes{switch="emptied"}'
        values: 1000x2 10x18
      - series: 'concise_switch_static_routes{switch="well"}'
        values: 1000x2 600x18
      - series: 'concise_forwarding_seconds_total{instance="gone"}'
        values: 0 60 stale
      - series: 'concise_forwarding_seconds_total{instance="well"}'
        values: 0+60x20
      - series: 'concise_cluster_etcd_usable{instance="cut"}'
        values: 0x20
      - series: 'concise_cluster_etcd_usable{instance="well"}'
        values: 1x20
      - series: 'concise_port_rx_packets_total{instance="full",port="a"}'
        values: 0+1000x20
      - series: 'concise_drops_total{instance="full",reason="tx_full"}'
        values: 0+2x20
      - series: 'concise_port_rx_missed_total{instance="full",port="a"}'
        values: 0+2x20
      - series: 'concise_port_rx_packets_total{instance="well",port="b"}'
        values: 0+1000x20
      - series: 'concise_drops_total{instance="well",reason="unknown"}'
        values: 0+500x20
      - series: 'concise_port_rx_missed_total{instance="well",port="b"}'
        values: 5x20
      - series: 'concise_switch_actions{switch="narrow"}'
        values: 15x20
      - series: 'concise_switch_max_actions{switch="narrow"}'
        values: 16x20
      - series: 'concise_switch_actions{switch="well"}'
        values: 14x20
      - series: 'concise_switch_max_actions{switch="well"}'
        values: 16x20
      - series: 'concise_switch_learn_limit_reached{switch="crowded"}'
        values: 1x20
      - series: 'concise_switch_learn_limit_reached{switch="well"}'
        values: 0x20
      - series: 'concise_pool_member_healthy{member="dead"}'
        values: 0x20
      - series: 'concise_pool_member_healthy{member="stopped"}'
        values: 0x20
      - series: 'concise_pool_member_draining{member="stopped"}'
        values: 1x20
      - series: 'concise_pool_all_failing{pool="down"}'
        values: 1x20
      - series: 'concise_pool_all_failing{pool="well"}'
        values: 0x20
      - series: 'concise_service_change_seconds_left{service="stalled"}'
        values: 903x20
      - series: 'concise_service_idle_seconds{service="stalled"}'
        values: 900x20
      - series: 'concise_service_change_seconds_left{service="well"}'
        values: 903-40x20
      - series: 'concise_service_idle_seconds{service="well"}'
        values: 900x20
      - series: 'concise_pins{instance="full"}'
        values: 95x20
      - series: 'concise_pin_limit{instance="full"}'
        values: 100x20
      - series: 'concise_pins{instance="well"}'
        values: 50x20
      - series: 'concise_pin_limit{instance="well"}'
        values: 100x20
      - series: 'concise_balancer_unremembered_syns_total{instance="flooded"}'
        values: 0+100x20
      - series: 'concise_balancer_lost_reports_total{instance="flooded"}'
        values: 0x20
      - series: 'concise_balancer_unremembered_syns_total{instance="well"}'
        values: 7x20
      - series: 'concise_balancer_lost_reports_total{instance="well"}'
        values: 0x20
      - series: 'concise_certificate_expiry_timestamp_seconds{file="cert"}'
        values: 1000000x20
      - series: 'concise_certificate_expiry_timestamp_seconds{file="ca"}'
        values: 2000000x20
    promql_expr_test:
      - expr: count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - labels: '{alertname="ConciseSwitchAway",switch="away"}'
            value: 1
          - labels: '{alertname="ConciseSwitchHeldBack",switch="held"}'
            value: 1
          - labels: '{alertname="ConciseSwitchLagging",switch="slow"}'
            value: 1
          - labels: '{alertname="ConciseNoLeader",job="leaderless"}'
            value: 1
          - labels: '{alertname="ConciseEtcdUnusable",instance="cut"}'
            value: 1
          - labels: '{alertname="ConciseEtcdNotCompacted",instance="denied"}'
            value: 1
          - labels: '{alertname="ConciseTableCollapsed",switch="emptied"}'
            value: 1
          - labels: '{alertname="ConciseForwarderGone",instance="gone"}'
            value: 1
          - labels: '{alertname="ConciseDroppingFrames",instance="full"}'
            value: 1
          - labels: '{alertname="ConciseMissingFrames",instance="full",port="a"}'
            value: 1
          - labels: '{alertname="ConciseTableFull",switch="narrow"}'
            value: 1
          - labels: '{alertname="ConciseLearnLimitReached",switch="crowded"}'
            value: 1
          - labels: '{alertname="ConciseServerDead",member="dead"}'
            value: 1
          - labels: '{alertname="ConcisePoolAllFailing",pool="down"}'
            value: 1
          - labels: '{alertname="ConciseChangeStalled",service="stalled"}'
            value: 1
          - labels: '{alertname="ConcisePinLimitNear",instance="full"}'
            value: 1
          - labels: '{alertname="ConciseBalancerFlooded",instance="flooded"}'
            value: 1
          - labels: '{alertname="ConciseCertificateExpiring",file="cert"}'
            value: 1
