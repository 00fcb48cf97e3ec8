-- needs: opened append watch facts
local read, written, kind, data, count, row_keys, chunks = unpack(ARGV)
redis.call('SET', KEY.importing, 1, 'EX', 10)
if redis.call('LLEN', KEY.imported) ~= tonumber(chunks) then return false end
local stale = stale_facts(read)
if stale then return stale end
write_facts(written)
watch(KEY.imported, 'imported')
redis.call('RPUSH', KEY.imported, row_keys)
redis.call('HINCRBY', KEY.head, 'events', count)
return append(kind, data, count, '', row_keys, written)
