local id, record, outcome, kept = unpack(ARGV)
redis.call('HSET', KEY.jobs, id, record)
if outcome == '' then return end
redis.call('HDEL', KEY.queue, 'running')
redis.call('HINCRBY', KEY.queue, outcome, 1)
if redis.call('RPUSH', KEY['jobs:ended'], id) > tonumber(kept) then
  redis.call('HDEL', KEY.jobs, redis.call('LPOP', KEY['jobs:ended']))
end
