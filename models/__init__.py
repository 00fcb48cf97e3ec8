"""The mathematics: arrays in, arrays out. No Redis, no HTTP."""
