-- needs: opened append
local kind, data, version = unpack(ARGV)
if redis.call('HEXISTS', KEY.models, version) == 0 then return false end
redis.call('HSET', KEY.head, 'model', version, 'held', redis.call('TIME')[1])
return append(kind, data, 0)
