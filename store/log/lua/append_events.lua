-- needs: opened append names ids facts
-- After the events' own arguments come the kind and the data of each edit that goes before them.
local read, written, kind, data, count, most_changes, types, most_types = unpack(ARGV, 1, 8)
local changes = tonumber(redis.call('HGET', KEY.head, 'changes'))
if changes > tonumber(most_changes) then return 'behind' end
local stale = stale_facts(read)
if stale then return stale end
if not admit(KEY.types, types, most_types) then return 'names' end
write_facts(written)
for at = 12, #ARGV, 2 do append(ARGV[at], ARGV[at + 1], 1) end
local repeats = remember(unpack(ARGV, 9, 11))
redis.call('HINCRBY', KEY.head, 'events', count - #repeats)
local listed = #repeats > 0 and '[' .. table.concat(repeats, ',') .. ']'
return append(kind, data, count - #repeats, listed, '', written)
