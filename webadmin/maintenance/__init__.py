"""Looking after volumes: resolution, scrubbing, snapshots, and the schedules of all jobs."""
