-- needs: opened append names ids
local kind, data, count, most_changes, types, most_types = unpack(ARGV)
if tonumber(redis.call('HGET', KEY.head, 'changes')) > tonumber(most_changes) then return 'behind' end
if not admit(KEY.types, types, most_types) then return 'names' end
local repeats = remember(unpack(ARGV, 7))
redis.call('HINCRBY', KEY.head, 'events', count - #repeats)
return append(kind, data, count - #repeats, #repeats > 0 and '[' .. table.concat(repeats, ',') .. ']')
