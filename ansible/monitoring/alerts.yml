---
# docs/runbook.md has an entry for each alert. The labels are those of `distcache targets`.
groups:
  - name: distcache
    rules:
      - alert: DistCacheDaemonDown
        expr: up{job="distcache"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The {{ $labels.daemon }} on {{ $labels.instance }} does not answer."
      - alert: DistCacheNoLeader
        expr: max by (fabric) (distcache_controller_is_leader) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No controller leads, so no failure is repaired."
      - alert: DistCacheControllerMissing
        expr: max by (fabric, replica) (distcache_controller_replica_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The leader does not hear {{ $labels.replica }}."
      - alert: DistCacheControllerNotVoting
        expr: distcache_controller_voting == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no vote."
      - alert: DistCacheControllerStoreFailing
        expr: distcache_controller_store_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot read or write the map."
      - alert: DistCacheOwnershipDisputed
        expr: max by (fabric) (distcache_controller_ownership_disputed) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The controllers and a node disagree on where keys are."
      - alert: DistCacheSwitchDead
        expr: max by (fabric, switch) (distcache_controller_switch_dead) == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The controllers have {{ $labels.switch }} as dead."
      - alert: DistCacheDriverDown
        expr: distcache_agent_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The agent on {{ $labels.instance }} does not drive its switch."
      - alert: DistCachePortDown
        expr: distcache_agent_ports_down > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has a port with no link."
      - alert: DistCacheShimNotServing
        expr: >-
          distcache_shim_healthy == 0
          unless on (fabric, instance) distcache_shim_store_refuses_writes == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The shim on {{ $labels.instance }} does not serve."
      - alert: DistCacheStoreRefusesWrites
        expr: distcache_shim_store_refuses_writes == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The store of {{ $labels.instance }} refuses writes: {{ $labels.cause }}."
      - alert: DistCacheStoreWentBack
        expr: increase(distcache_shim_events_total{event="leftovers_purged"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Keys that {{ $labels.instance }} had given away came back in its store."
      - alert: DistCacheLeftoversKept
        expr: distcache_shim_leftover_keys > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The store of {{ $labels.instance }} has keys that no client sees."
      - alert: DistCacheMapBehind
        expr: >-
          max by (fabric, node) (distcache_controller_node_applied_version)
          < on (fabric) group_left max by (fabric) (distcache_controller_map_version)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.node }} acts on an old map."
      - alert: DistCacheMoveStuck
        expr: max by (fabric) (distcache_controller_move_idle_seconds) > 180
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "A move of keys makes no progress."
      - alert: DistCacheSpineLeftDrained
        expr: max by (fabric, switch) (distcache_controller_spine_drained) == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.switch }} has been drained for an hour."
      - alert: DistCacheCacheLeftOff
        expr: max by (fabric) (distcache_controller_cache_enabled) == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "The cache has been off for an hour."
      - alert: DistCacheCertificateExpiring
        expr: distcache_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days."
      - alert: DistCacheServerOverloaded
        expr: >-
          rate(distcache_shim_reads_total[5m]) > 1000
          and rate(distcache_shim_reads_total[5m])
          > on (fabric) group_left 3 * quantile by (fabric) (0.5, rate(distcache_shim_reads_total[5m]))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has over three times the reads of the median server."
      - alert: DistCacheRequestsRefused
        expr: rate(distcache_shim_events_total{event="refused_busy"}[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps telling clients to try again."
      - alert: DistCacheStoreChangedBehindShim
        expr: increase(distcache_shim_events_total{event="changes_behind"}[10m]) > 10
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Cached keys of {{ $labels.instance }} keep changing with no write through it."
      - alert: DistCacheCopiesUnreachable
        expr: rate(distcache_shim_events_total{event="copies_unreachable"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Switches do not acknowledge the updates of {{ $labels.instance }}."
      - alert: DistCacheShimCallsFailing
        expr: rate(distcache_agent_events_total{event="shim_calls_failed"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach a shim, and caches none of its keys."
      - alert: DistCachePacketsDropped
        expr: rate(distcache_agent_drops_total{reason!="not_ipv4"}[5m]) > 10
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} drops packets: {{ $labels.reason }}."
