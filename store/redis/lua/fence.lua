-- Ends the script unless its last argument is a token of the lease that is its last key.
local token = table.remove(ARGV)
local valid = redis.call('HMGET', table.remove(KEYS), 'holder', 'checkpoint')
if token ~= valid[1] and token ~= valid[2] then return 'lost' end
