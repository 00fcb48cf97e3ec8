-- needs: bar
-- Gives the format in the head, whether a release's data waits, and whether the tenant has data.
-- Where nothing waits, as in a new store, it shuts the releases out.
local format = redis.call('HGET', head, 'format') or '0'
local waits = false
if tonumber(format) < tonumber(FORMAT) then
  waits = redis.call('XLEN', log) > 0 or redis.call('HEXISTS', head, 'born') == 1
    or redis.call('TYPE', KEY['/archive']).ok == 'hash'
  if not waits then bar() end
elseif format == FORMAT and redis.call('EXISTS', unpack(BARRED)) < #BARRED then
  bar()
end
return {tonumber(format), waits, redis.call('EXISTS', KEY.log, KEY.manifest)}
