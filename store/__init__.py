"""Everything that is kept: its records, Redis, the store, and shared memory."""
