# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - name: a leader, a follower and a repair under way raise nothing
    interval: 1m
    input_series:
      - {series: 'up{job="capstan", instance="a"}', values: 1x90}
      - {series: 'up{job="capstan", instance="b"}', values: 1x10 0x3 1x75}
      - {series: 'up{job="other", instance="c"}', values: 0x90}
      - {series: 'capstan_coordinator_leading{job="capstan", instance="a"}', values: 1x90}
      - {series: 'capstan_coordinator_leading{job="capstan", instance="b"}', values: 0x90}
      - {series: 'capstan_coordinator_voters{job="capstan", instance="a"}', values: 3x90}
      - {series: 'capstan_coordinator_voters{job="capstan", instance="b"}', values: 1x90}
      - {series: 'capstan_coordinator_disks{job="capstan", instance="a", state="up"}', values: 3x90}
      - {series: 'capstan_coordinator_endangered_blocks{job="capstan", instance="a"}', values: 900-10x89}
      - series: 'capstan_coordinator_maintenance_orders_total{job="capstan", instance="a", kind="repair", outcome="done"}'
        values: 0+10x90
      - {series: 'capstan_client_stalls_total{job="capstan", instance="a"}', values: 7x90}
      - {series: 'capstan_coordinator_refusals_total{job="capstan", instance="a"}', values: 0x5 3x85}
      - {series: 'capstan_coordinator_silent_recordings{job="capstan", instance="a"}', values: 0x10 1 0x78}
      - {series: 'capstan_coordinator_recording_gaps_total{job="capstan", instance="a"}', values: 4x90}
      - {series: 'capstan_node_disk_used_bytes{job="capstan", instance="a", disk="1"}', values: 80x90}
      - {series: 'capstan_node_disk_capacity_bytes{job="capstan", instance="a", disk="1"}', values: 100x90}
      - {series: 'capstan_node_disk_up{job="capstan", instance="a", disk="1"}', values: 1x90}
      - {series: 'capstan_node_disk_drive_health{job="capstan", instance="a", disk="1"}', values: 0x10 1x79}
      - {series: 'capstan_gateway_certificate_expiry_timestamp_seconds{job="capstan", instance="a"}', values: 700000x90}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[90m])', eval_time: 90m, exp_samples: []}

  - name: a cluster whose every process is gone has no leader
    interval: 1m
    input_series:
      - {series: 'up{job="capstan", instance="a"}', values: 0x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="CapstanNoLeader"}', value: 1}
          - {labels: '{alertname="CapstanProcessDown"}', value: 1}

  - name: each other trouble raises its alert
    interval: 5m
    input_series:
      - {series: 'capstan_coordinator_leading{job="capstan", instance="a"}', values: 1x300}
      - {series: 'capstan_coordinator_voters{job="capstan", instance="a"}', values: 2x300}
      - {series: 'capstan_coordinator_unreachable_members{job="capstan", instance="a"}', values: 1x300}
      - {series: 'capstan_coordinator_folder_free_bytes{job="capstan", instance="a"}', values: 1048576x300}
      - {series: 'capstan_coordinator_backup_overdue{job="capstan", instance="a"}', values: 1x300}
      - {series: 'capstan_coordinator_lost_blocks{job="capstan", instance="a"}', values: 2x300}
      - {series: 'capstan_coordinator_unreadable_blocks{job="capstan", instance="a"}', values: 3x300}
      - {series: 'capstan_coordinator_endangered_blocks{job="capstan", instance="a"}', values: 4x300}
      - {series: 'capstan_coordinator_disks{job="capstan", instance="a", state="failed"}', values: 2x300}
      - {series: 'capstan_coordinator_refusals_total{job="capstan", instance="a"}', values: 0+1x300}
      - {series: 'capstan_client_stalls_total{job="capstan", instance="a"}', values: 0+1x300}
      - {series: 'capstan_node_disk_used_bytes{job="capstan", instance="a", disk="1"}', values: 95x300}
      - {series: 'capstan_node_disk_capacity_bytes{job="capstan", instance="a", disk="1"}', values: 100x300}
      - {series: 'capstan_node_disk_up{job="capstan", instance="a", disk="1"}', values: 1x300}
      - {series: 'capstan_node_disk_drive_health{job="capstan", instance="a", disk="1"}', values: 2x300}
      - {series: 'capstan_node_disk_drive_health{job="capstan", instance="a", disk="2"}', values: 3x300}
      - {series: 'capstan_gateway_certificate_expiry_timestamp_seconds{job="capstan", instance="a"}', values: 500000x300}
      - {series: 'capstan_credentials_expiry_timestamp_seconds{job="capstan", instance="a"}', values: 500000x300}
      - {series: 'capstan_coordinator_silent_recordings{job="capstan", instance="a"}', values: 2x300}
      - {series: 'capstan_coordinator_recording_gaps_total{job="capstan", instance="a"}', values: 0+1x300}
      - {series: 'capstan_coordinator_recordings_recovered_total{job="capstan", instance="a"}', values: 0+1x300}
      - {series: 'capstan_coordinator_recordings_refused_total{job="capstan", instance="a"}', values: 0+1x300}
      - {series: 'capstan_build_info{job="capstan", instance="a", version="0.1.0"}', values: 1x300}
      - {series: 'capstan_build_info{job="capstan", instance="b", version="0.2.0"}', values: 1x300}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25h
        exp_samples:
          - {labels: '{alertname="CapstanBackupOverdue"}', value: 1}
          - {labels: '{alertname="CapstanBlocksLost"}', value: 1}
          - {labels: '{alertname="CapstanBlocksUnreadable"}', value: 1}
          - {labels: '{alertname="CapstanCertificateExpires"}', value: 1}
          - {labels: '{alertname="CapstanCoordinatorFolderFull"}', value: 1}
          - {labels: '{alertname="CapstanCoordinatorUnreachable"}', value: 1}
          - {labels: '{alertname="CapstanCredentialsExpire"}', value: 1}
          - {labels: '{alertname="CapstanDiskNearlyFull"}', value: 1}
          - {labels: '{alertname="CapstanDisksInTrouble"}', value: 1}
          - {labels: '{alertname="CapstanDriveFailing"}', value: 1}
          - {labels: '{alertname="CapstanDriveWorn"}', value: 1}
          - {labels: '{alertname="CapstanRecordingGaps"}', value: 1}
          - {labels: '{alertname="CapstanRecordingWriterLost"}', value: 1}
          - {labels: '{alertname="CapstanRecordingsRefused"}', value: 1}
          - {labels: '{alertname="CapstanRecordingsSilent"}', value: 1}
          - {labels: '{alertname="CapstanRepairIsStuck"}', value: 1}
          - {labels: '{alertname="CapstanTooFewCoordinators"}', value: 1}
          - {labels: '{alertname="CapstanUpgradeUnfinished"}', value: 1}
          - {labels: '{alertname="CapstanViewersRefused"}', value: 1}
          - {labels: '{alertname="CapstanViewersStall"}', value: 1}
    alert_rule_test:
      - alertname: CapstanDiskNearlyFull
        eval_time: 1h
        exp_alerts:
          - exp_labels: {job: capstan, instance: a, disk: "1", severity: warning}
            exp_annotations: {summary: "Disk 1 is 95% full. Add a disk, or delete objects."}
