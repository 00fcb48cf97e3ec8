local field, changes = unpack(ARGV)
if tonumber(redis.call('HGET', KEY.incidents, field) or 0) < tonumber(changes) then
  redis.call('HSET', KEY.incidents, field, changes)
end
