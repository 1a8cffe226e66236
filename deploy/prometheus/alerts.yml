groups:
  - name: mflqr
    rules:
      - alert: MflqrDown
        expr: up{job="mflqr"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The controller does not answer.
      - alert: MflqrStopped
        expr: mflqr_mode{mode="stopped"} == 1
        labels: {severity: critical}
        annotations:
          summary: The controller has let go, and waits for `mflqr clear`.
      - alert: MflqrNoFleet
        expr: mflqr_mode{mode="waiting"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Too few agents are heard to drive.
      - alert: MflqrAlarm
        expr: increase(mflqr_alarms_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The plant stopped behaving as certified.
      - alert: MflqrUncertified
        expr: mflqr_certified == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The gain in use has no certificate.
      - alert: MflqrAgentsGone
        expr: mflqr_agents_present < mflqr_agents
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some agents are gone.
      - alert: MflqrBadFrames
        expr: (rate(mflqr_malformed_total[5m]) + rate(mflqr_late_total[5m])) / rate(mflqr_frames_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of frames are malformed or late.
      - alert: MflqrRecordingLost
        expr: increase(mflqr_unrecorded_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk is full or slow, and the recording has gaps.
