-- A full Redis refuses a script only if its first write is one that takes memory.
redis.call('DEL', KEY.nothing)
