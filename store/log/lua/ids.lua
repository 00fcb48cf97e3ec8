-- Ids live in two sets. The newer replaces the older once it is both old enough and full.
-- This gives the numbers of those that were known.
local function remember(ids, window, least)
  if ids == '' then return {} end
  local newer, older = KEY.ids, KEY['ids:older']
  local repeats, now = {}, tonumber(redis.call('TIME')[1])
  if redis.call('HSETNX', KEY.head, 'ids_since', now) == 0
      and redis.call('EXISTS', newer, older) == 0 then
    redis.call('HSET', KEY.head, 'ids_lost', 1)
  end
  if redis.call('SCARD', newer) >= tonumber(least)
      and now - redis.call('HGET', KEY.head, 'ids_since') > tonumber(window) then
    redis.call('UNLINK', older)
    redis.call('RENAME', newer, older)
    redis.call('HSET', KEY.head, 'ids_since', now)
  end
  for n, id in ipairs(cmsgpack.unpack(ids)) do
    if id ~= '' and (redis.call('SISMEMBER', older, id) == 1
        or redis.call('SADD', newer, id) == 0) then
      repeats[#repeats + 1] = n - 1
    end
  end
  return repeats
end
