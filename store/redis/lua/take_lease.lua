local lease, token, now, expiry = KEYS[1], unpack(ARGV)
if tonumber(redis.call('HGET', lease, 'until') or 0) > tonumber(now) then return false end
redis.call('HSET', lease, 'holder', token, 'checkpoint', token, 'until', expiry)
return true
