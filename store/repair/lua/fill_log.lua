-- needs: opened copy_entries
-- Puts entries before those that the log has, if the hole still ends at ARGV[1].
local later = redis.call('XRANGE', KEY.log, '-', '+')
local hole_end = later[1] and later[1][2][2] or redis.call('HGET', KEY.head, 'position')
if hole_end ~= ARGV[1] then return false end
redis.call('DEL', KEY.log)
copy_entries(KEY.log, 2)
for _, entry in ipairs(later) do redis.call('XADD', KEY.log, entry[1], unpack(entry[2])) end
redis.call('HSET', KEY.incidents, 'key:log', 1)
return true
