-- This comes before adding to a key, which would hide its loss.
local function watch(key, name)
  if redis.call('HSETNX', KEY.head, name, 'kept') == 0 and redis.call('EXISTS', key) == 0 then
    redis.call('HSET', KEY.head, name, 'lost')
  end
end
