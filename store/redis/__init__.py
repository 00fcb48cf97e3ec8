"""The connection to Redis, and what its processes agree on through it."""
