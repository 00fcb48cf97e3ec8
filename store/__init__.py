"""Events and their files, the Redis log, snapshots and shared memory."""
