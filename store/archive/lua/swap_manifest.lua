-- needs: opened
local expected, manifest, position, trim_to = unpack(ARGV)
if (redis.call('GET', KEY.manifest) or '') ~= expected then return 'changed' end
if trim_to == '0-0' then
  redis.call('HSET', KEY.head, 'snapshot', position)
elseif #redis.call('XRANGE', KEY.log, position, position) == 0 then
  return 'broken'
end
redis.call('MSET', KEY.manifest, manifest, KEY['manifest:copy'], manifest)
redis.call('HSET', KEY.head, 'archived', position)
redis.call('XTRIM', KEY.log, 'MINID', trim_to)
