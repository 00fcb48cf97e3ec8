-- needs: opened
-- A writer numbers its batches, and sends one again until it is confirmed. It counts once.
local writer, hour_s, remember_s, batch = table.remove(KEYS, 1), unpack(ARGV)
if tonumber(redis.call('GET', writer) or 0) >= tonumber(batch) then return end
local now = tonumber(redis.call('TIME')[1])
for n, key in ipairs(KEYS) do redis.call('HINCRBY', key, now - now % hour_s, ARGV[3 + n]) end
redis.call('SET', writer, batch, 'EX', remember_s)
