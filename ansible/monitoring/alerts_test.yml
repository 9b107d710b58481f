---
# promtool test rules alerts_test.yml
# Each case has a series that is to fire the alert, though not at once, and one that is not.
rule_files:
  - alerts.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: up{fabric="f",instance="bad",job="distcache",daemon="shim"}
        values: "0x90"
      - series: up{fabric="f",instance="good",job="distcache",daemon="shim"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheDaemonDown
        eval_time: 0m
      - alertname: DistCacheDaemonDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, job: distcache, daemon: shim, severity: critical}
            exp_annotations:
              summary: "The shim on bad does not answer."
  - interval: 1m
    input_series:
      - series: distcache_controller_is_leader{fabric="f",instance="c"}
        values: "0x90"
      - series: distcache_controller_is_leader{fabric="g",instance="c"}
        values: "0x90"
      - series: distcache_controller_is_leader{fabric="g",instance="d"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheNoLeader
        eval_time: 0m
      - alertname: DistCacheNoLeader
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, severity: critical}
            exp_annotations:
              summary: "No controller leads, so no failure is repaired."
  - interval: 1m
    input_series:
      - series: distcache_controller_replica_up{fabric="f",instance="c",replica="r"}
        values: "0x90"
      - series: distcache_controller_replica_up{fabric="g",instance="c",replica="r"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheControllerMissing
        eval_time: 4m
      - alertname: DistCacheControllerMissing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fabric: f, replica: r, severity: warning}
            exp_annotations:
              summary: "The leader does not hear r."
  - interval: 1m
    input_series:
      - series: distcache_controller_voting{fabric="f",instance="bad"}
        values: "0x90"
      - series: distcache_controller_voting{fabric="f",instance="good"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheControllerNotVoting
        eval_time: 14m
      - alertname: DistCacheControllerNotVoting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad has no vote."
  - interval: 1m
    input_series:
      - series: distcache_controller_store_up{fabric="f",instance="bad"}
        values: "0x90"
      - series: distcache_controller_store_up{fabric="f",instance="good"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheControllerStoreFailing
        eval_time: 4m
      - alertname: DistCacheControllerStoreFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad cannot read or write the map."
  - interval: 1m
    input_series:
      - series: distcache_controller_switch_dead{fabric="f",instance="c",switch="s"}
        values: "1x90"
      - series: distcache_controller_switch_dead{fabric="g",instance="c",switch="s"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheSwitchDead
        eval_time: 0m
      - alertname: DistCacheSwitchDead
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, switch: s, severity: critical}
            exp_annotations:
              summary: "The controllers have s as dead."
  - interval: 1m
    input_series:
      - series: distcache_agent_healthy{fabric="f",instance="bad"}
        values: "0x90"
      - series: distcache_agent_healthy{fabric="f",instance="good"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheDriverDown
        eval_time: 0m
      - alertname: DistCacheDriverDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: critical}
            exp_annotations:
              summary: "The agent on bad does not drive its switch."
  - interval: 1m
    input_series:
      - series: distcache_agent_ports_down{fabric="f",instance="bad"}
        values: "2x90"
      - series: distcache_agent_ports_down{fabric="f",instance="good"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCachePortDown
        eval_time: 1m
      - alertname: DistCachePortDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad has a port with no link."
  - interval: 1m
    input_series:
      - series: distcache_shim_healthy{fabric="f",instance="bad"}
        values: "0x90"
      - series: distcache_shim_healthy{fabric="f",instance="good"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheShimNotServing
        eval_time: 0m
      - alertname: DistCacheShimNotServing
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: critical}
            exp_annotations:
              summary: "The shim on bad does not serve."
  - interval: 1m
    input_series:
      - series: distcache_shim_healthy{fabric="f",instance="bad"}
        values: "0x90"
      - series: distcache_shim_store_refuses_writes{fabric="f",instance="bad",cause="OOM"}
        values: "1x4 0x85"
      - series: distcache_shim_store_refuses_writes{fabric="f",instance="bad",cause="READONLY"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheStoreRefusesWrites
        eval_time: 0m
      - alertname: DistCacheStoreRefusesWrites
        eval_time: 1m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, cause: OOM, severity: critical}
            exp_annotations:
              summary: "The store of bad refuses writes: OOM."
      - alertname: DistCacheShimNotServing
        eval_time: 4m
      - alertname: DistCacheStoreRefusesWrites
        eval_time: 6m
      - alertname: DistCacheShimNotServing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: critical}
            exp_annotations:
              summary: "The shim on bad does not serve."
  - interval: 1m
    input_series:
      - series: distcache_shim_events_total{fabric="f",instance="bad",event="leftovers_purged"}
        values: "0x4 471x85"
      - series: distcache_shim_events_total{fabric="f",instance="good",event="leftovers_purged"}
        values: "9x90"
    alert_rule_test:
      - alertname: DistCacheStoreWentBack
        eval_time: 4m
      - alertname: DistCacheStoreWentBack
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, event: leftovers_purged, severity: warning}
            exp_annotations:
              summary: "Keys that bad had given away came back in its store."
      - alertname: DistCacheStoreWentBack
        eval_time: 16m
  - interval: 1m
    input_series:
      - series: distcache_shim_leftover_keys{fabric="f",instance="bad"}
        values: "3x90"
      - series: distcache_shim_leftover_keys{fabric="f",instance="good"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheLeftoversKept
        eval_time: 14m
      - alertname: DistCacheLeftoversKept
        eval_time: 15m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "The store of bad has keys that no client sees."
  - interval: 1m
    input_series:
      - series: distcache_controller_node_applied_version{fabric="f",node="bad"}
        values: "4x90"
      - series: distcache_controller_node_applied_version{fabric="f",node="good"}
        values: "5x90"
      - series: distcache_controller_map_version{fabric="f",instance="c"}
        values: "5x90"
      - series: distcache_controller_map_version{fabric="f",instance="d"}
        values: "4x90"
    alert_rule_test:
      - alertname: DistCacheMapBehind
        eval_time: 4m
      - alertname: DistCacheMapBehind
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fabric: f, node: bad, severity: warning}
            exp_annotations:
              summary: "bad acts on an old map."
  - interval: 1m
    input_series:
      - series: distcache_controller_spine_drained{fabric="f",instance="c",switch="s"}
        values: "1x90"
      - series: distcache_controller_spine_drained{fabric="g",instance="c",switch="s"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheSpineLeftDrained
        eval_time: 59m
      - alertname: DistCacheSpineLeftDrained
        eval_time: 60m
        exp_alerts:
          - exp_labels: {fabric: f, switch: s, severity: warning}
            exp_annotations:
              summary: "s has been drained for an hour."
  - interval: 1m
    input_series:
      - series: distcache_controller_cache_enabled{fabric="f",instance="c"}
        values: "0x90"
      - series: distcache_controller_cache_enabled{fabric="g",instance="c"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheCacheLeftOff
        eval_time: 59m
      - alertname: DistCacheCacheLeftOff
        eval_time: 60m
        exp_alerts:
          - exp_labels: {fabric: f, severity: warning}
            exp_annotations:
              summary: "The cache has been off for an hour."
  - interval: 1m
    input_series:
      - series: distcache_certificate_expiry_timestamp_seconds{fabric="f",instance="bad"}
        values: "2500000x90"
      - series: distcache_certificate_expiry_timestamp_seconds{fabric="f",instance="good"}
        values: "2700000x90"
    alert_rule_test:
      - alertname: DistCacheCertificateExpiring
        eval_time: 4m
      - alertname: DistCacheCertificateExpiring
        eval_time: 5m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "The certificate of bad expires within 30 days."
  - interval: 1m
    input_series:
      - series: distcache_shim_reads_total{fabric="f",instance="bad"}
        values: "0+600000x90"
      - series: distcache_shim_reads_total{fabric="f",instance="a"}
        values: "0+120000x90"
      - series: distcache_shim_reads_total{fabric="f",instance="b"}
        values: "0+120000x90"
      - series: distcache_shim_reads_total{fabric="g",instance="quiet"}
        values: "0+6000x90"
      - series: distcache_shim_reads_total{fabric="g",instance="a"}
        values: "0x90"
      - series: distcache_shim_reads_total{fabric="g",instance="b"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheServerOverloaded
        eval_time: 9m
      - alertname: DistCacheServerOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad has over three times the reads of the median server."
  - interval: 1m
    input_series:
      - series: distcache_shim_events_total{fabric="f",instance="bad",event="refused_busy"}
        values: "0+600x90"
      - series: distcache_shim_events_total{fabric="f",instance="good",event="refused_busy"}
        values: "0+6x90"
    alert_rule_test:
      - alertname: DistCacheRequestsRefused
        eval_time: 9m
      - alertname: DistCacheRequestsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, event: refused_busy, severity: warning}
            exp_annotations:
              summary: "bad keeps telling clients to try again."
  - interval: 1m
    input_series:
      - series: distcache_shim_events_total{fabric="f",instance="bad",event="changes_behind"}
        values: "0+5x90"
      - series: distcache_shim_events_total{fabric="f",instance="good",event="changes_behind"}
        values: "7x90"
    alert_rule_test:
      - alertname: DistCacheStoreChangedBehindShim
        eval_time: 14m
      - alertname: DistCacheStoreChangedBehindShim
        eval_time: 25m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, event: changes_behind, severity: warning}
            exp_annotations:
              summary: "Cached keys of bad keep changing with no write through it."
  - interval: 1m
    input_series:
      - series: distcache_shim_events_total{fabric="f",instance="bad",event="copies_unreachable"}
        values: "0+1x90"
      - series: distcache_shim_events_total{fabric="f",instance="good",event="copies_unreachable"}
        values: "7x90"
    alert_rule_test:
      - alertname: DistCacheCopiesUnreachable
        eval_time: 9m
      - alertname: DistCacheCopiesUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, event: copies_unreachable, severity: warning}
            exp_annotations:
              summary: "Switches do not acknowledge the updates of bad."
  - interval: 1m
    input_series:
      - series: distcache_agent_events_total{fabric="f",instance="bad",event="shim_calls_failed"}
        values: "0+1x90"
      - series: distcache_agent_events_total{fabric="f",instance="good",event="shim_calls_failed"}
        values: "7x90"
    alert_rule_test:
      - alertname: DistCacheShimCallsFailing
        eval_time: 9m
      - alertname: DistCacheShimCallsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, event: shim_calls_failed, severity: warning}
            exp_annotations:
              summary: "bad cannot reach a shim, and caches none of its keys."
  - interval: 1m
    input_series:
      - series: distcache_agent_drops_total{fabric="f",instance="bad",reason="no_route"}
        values: "0+6000x90"
      - series: distcache_agent_drops_total{fabric="f",instance="good",reason="no_route"}
        values: "0+60x90"
      - series: distcache_agent_drops_total{fabric="f",instance="good",reason="not_ipv4"}
        values: "0+6000x90"
    alert_rule_test:
      - alertname: DistCachePacketsDropped
        eval_time: 9m
      - alertname: DistCachePacketsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {fabric: f, instance: bad, reason: no_route, severity: warning}
            exp_annotations:
              summary: "bad drops packets: no_route."
  - interval: 1m
    input_series:
      - series: distcache_controller_move_idle_seconds{fabric="f",instance="c"}
        values: "0+60x90"
      - series: distcache_controller_move_idle_seconds{fabric="g",instance="c"}
        values: "1x90"
    alert_rule_test:
      - alertname: DistCacheMoveStuck
        eval_time: 5m
      - alertname: DistCacheMoveStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fabric: f, severity: warning}
            exp_annotations:
              summary: "A move of keys makes no progress."
  - interval: 1m
    input_series:
      - series: distcache_controller_ownership_disputed{fabric="f",instance="c"}
        values: "0 0 1x90"
      - series: distcache_controller_ownership_disputed{fabric="g",instance="c"}
        values: "0x90"
    alert_rule_test:
      - alertname: DistCacheOwnershipDisputed
        eval_time: 2m
      - alertname: DistCacheOwnershipDisputed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {fabric: f, severity: critical}
            exp_annotations:
              summary: "The controllers and a node disagree on where keys are."
