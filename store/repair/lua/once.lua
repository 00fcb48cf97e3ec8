-- needs: append
-- Before a script that appends a copy of an entry: if there is one already, it gives that instead.
local original, incident, restored = unpack(ARGV)
local ARGV = {unpack(ARGV, 4)}
local copy, plain_append = redis.call('HGET', KEY.copies, original), append
if copy then return copy end
append = function(...)
  local position = plain_append(...)
  redis.call('HSET', KEY.copies, original, position)
  redis.call('EXPIRE', KEY.copies, 7 * 86400)
  redis.call('HINCRBY', KEY.incidents, incident, restored)
  return position
end
