-- A write that leaves no trace. A replica that has it has all that came before it.
redis.call('SET', KEY.barrier, 1)
redis.call('DEL', KEY.barrier)
