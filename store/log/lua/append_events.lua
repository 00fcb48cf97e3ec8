-- needs: opened append names ids
local kind, data, count, most_changes, types, most_types = unpack(ARGV)
local changes = tonumber(redis.call('HGET', KEY.head, 'changes'))
if changes > tonumber(most_changes) then return 'behind' end
if not admit(KEY.types, types, most_types) then return 'names' end
local repeats = remember(unpack(ARGV, 7))
redis.call('HINCRBY', KEY.head, 'events', count - #repeats)
local listed = #repeats > 0 and '[' .. table.concat(repeats, ',') .. ']'
return append(kind, data, count - #repeats, listed)
