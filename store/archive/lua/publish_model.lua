-- needs: opened append
local kind, data, version, record, older = unpack(ARGV)
if redis.call('HEXISTS', KEY.head, 'held') == 1 then return false end
if redis.call('HLEN', KEY.models) ~= tonumber(older) then return 'changed' end
redis.call('HSET', KEY.models, version, record)
for n = 6, #ARGV do redis.call('HDEL', KEY.models, ARGV[n]) end
redis.call('HSET', KEY.head, 'model', version)
return append(kind, data, 0)
