# Only the leader's capstan_coordinator_* counts are above zero, so a sum over a job is the cluster's figure.
groups:
  - name: capstan-viewers
    rules:
      - alert: CapstanNoLeader
        expr: count by (job) (up{job=~"capstan.*"}) unless on (job) capstan_coordinator_leading == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads, so nothing can start or be stored. Bring back more than half of them.
      - alert: CapstanViewersStall
        expr: sum by (job) (increase(capstan_client_stalls_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Viewers have stalled. Run `capstan doctor`, and look for other programs on the disks.
      - alert: CapstanViewersRefused
        expr: sum by (job) (increase(capstan_coordinator_refusals_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Viewers keep being refused. `capstan status` names the limit.

  - name: capstan-recordings
    rules:
      - alert: CapstanRecordingsSilent
        expr: sum by (job) (capstan_coordinator_silent_recordings) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Nothing comes for {{ $value }} recordings. `capstan status` names them; check their cameras."
      - alert: CapstanRecordingGaps
        expr: sum by (job) (increase(capstan_coordinator_recording_gaps_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A recording has a new gap, because its camera or its writer was away. `capstan status` shows which.
      - alert: CapstanRecordingWriterLost
        expr: sum by (job) (increase(capstan_coordinator_recordings_recovered_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A recording's writer has died or been cut off. What it sent is kept; start it again to append.
      - alert: CapstanRecordingsRefused
        expr: sum by (job) (increase(capstan_coordinator_recordings_refused_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A recording did not fit, so its feed is not being stored. `capstan status` names the limit.

  - name: capstan-data
    rules:
      - alert: CapstanBlocksLost
        expr: sum by (job) (capstan_coordinator_lost_blocks) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks have no sound copy. `capstan verify --quick` names the objects."
      - alert: CapstanBlocksUnreadable
        expr: sum by (job) (capstan_coordinator_unreadable_blocks) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks are on no working disk. Bring back the disks that are down."
      - alert: CapstanRepairIsStuck
        expr: >-
          sum by (job) (capstan_coordinator_endangered_blocks) > 0
          unless sum by (job) (increase(capstan_coordinator_maintenance_orders_total{kind="repair", outcome="done"}[15m])) > 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blocks are short of copies, and none is being repaired. `capstan wait` says why."
      - alert: CapstanDisksInTrouble
        expr: sum by (job, state) (capstan_coordinator_disks{state!="up"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} disks are {{ $labels.state }}. `capstan status` names them."
      - alert: CapstanDriveFailing
        expr: capstan_node_disk_drive_health == 3
        labels: {severity: critical}
        annotations:
          summary: "The drive under disk {{ $labels.disk }} predicts its own failure. `capstan doctor` names it."
      - alert: CapstanDriveWorn
        expr: capstan_node_disk_drive_health == 2
        labels: {severity: warning}
        annotations:
          summary: "The drive under disk {{ $labels.disk }} has bad sectors, or is worn out. `capstan doctor` names it."
      - alert: CapstanDiskNearlyFull
        expr: capstan_node_disk_used_bytes / capstan_node_disk_capacity_bytes > 0.9 and capstan_node_disk_up == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} is {{ $value | humanizePercentage }} full. Add a disk, or delete objects."
      - alert: CapstanBackupOverdue
        expr: sum by (job) (capstan_coordinator_backup_overdue) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The nodes lack a recent backup of the catalogue. `capstan status` says why.

  - name: capstan-machines
    rules:
      - alert: CapstanProcessDown
        expr: up{job=~"capstan.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: CapstanCoordinatorUnreachable
        expr: sum by (job) (capstan_coordinator_unreachable_members) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The leader does not hear from {{ $value }} coordinators. `capstan member ls` names them."
      - alert: CapstanTooFewCoordinators
        expr: max by (job) (capstan_coordinator_voters and capstan_coordinator_leading == 1) < 3
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The cluster stops if one coordinator is lost. Add machines until there are three.
      - alert: CapstanCoordinatorFolderFull
        expr: capstan_coordinator_folder_free_bytes < 512 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize1024 }}B left for its log. Free some space there."
      - alert: CapstanCertificateExpires
        expr: capstan_gateway_certificate_expiry_timestamp_seconds - time() < 7 * 24 * 3600
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The HTTPS certificate of {{ $labels.instance }} has under a week left. Replace its files."
      - alert: CapstanCredentialsExpire
        expr: capstan_credentials_expiry_timestamp_seconds - time() < 7 * 24 * 3600
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The credentials of {{ $labels.instance }} have under a week left. Its log says why they are not renewed."
      - alert: CapstanUpgradeUnfinished
        expr: count by (job) (count by (job, version) (capstan_build_info)) > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} releases have run side by side for a day. Upgrade the rest."
