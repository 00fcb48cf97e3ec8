"""What outlives the log: history, snapshots and models."""
