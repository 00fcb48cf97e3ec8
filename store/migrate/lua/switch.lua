-- needs: bar copy_entries
-- Adds entries to the copy of the log. If the old log has no more, this is the last step.
-- KEYS are pairs of an old key that moves as it is, and its new name.
local copy, copied, read_to, chain_end, plan = KEY['migration:log'], unpack(ARGV)
if redis.call('XLEN', copy) ~= tonumber(copied) then return 'changed' end
copy_entries(copy, 5)
if plan == '' or #redis.call('XRANGE', log, '(' .. read_to, '+', 'COUNT', 1) > 0 then
  return 'more'
end

plan = cjson.decode(plan)
if redis.sha1hex(redis.call('GET', manifest) or '') ~= plan.old_manifest
    or redis.call('HLEN', KEY['/models']) ~= #plan.models then
  return 'changed'
end
for _, model in ipairs(plan.models) do -- its version, its old record and its new one
  if redis.call('HGET', KEY['/models'], model[1]) ~= model[2] then return 'changed' end
end
local position, is_copied = redis.call('HGET', head, 'position'), redis.call('EXISTS', copy) == 1
if (position or is_copied and chain_end) ~= chain_end then return 'gap' end

for n = 1, #KEYS, 2 do
  if redis.call('EXISTS', KEYS[n]) == 1 then redis.call('RENAME', KEYS[n], KEYS[n + 1]) end
end
if is_copied then redis.call('RENAME', copy, KEY.log) end
redis.call('MSET', KEY.manifest, plan.manifest, KEY['manifest:copy'], plan.manifest)
for _, model in ipairs(plan.models) do redis.call('HSET', KEY.models, model[1], model[3]) end

for old, new in pairs({born = 'first', units = 'changes', mark = 'snapshot_request'}) do
  local value = redis.call('HGET', KEY.head, old)
  if value then redis.call('HSET', KEY.head, new, value) end
end
redis.call('HDEL', KEY.head, 'born', 'units', 'mark', 'format', 'revision', 'writing')
-- The releases kept no time of a rollback, so it counts from the log's last entry.
if position and redis.call('HEXISTS', KEY.head, 'held') == 1 then
  redis.call('HSET', KEY.head, 'held', string.match(position, '^(%d+)%d%d%d%-'))
end
-- A head that was lost gets no format, and so is rebuilt.
if position then redis.call('HSET', KEY.head, 'format', FORMAT, 'archived', plan.archived) end
for _, note in ipairs(plan.notes) do redis.call('HSET', KEY.head, note, 1) end

-- Format 2 noted its own digest of each catalogue that it met. Format 1 alone read any other.
for _, digest in ipairs(redis.call('SMEMBERS', KEY['imported:items'])) do
  local own = redis.call('HGET', KEY['/imported:items:2'], digest)
  if own then
    redis.call('SADD', KEY['imported:items'], own)
  else
    redis.call('HSET', KEY.head, 'inherited_imports', 1)
  end
end
-- A catalogue that was loaded may be read differently now, and so have another digest.
if redis.call('EXISTS', KEY['imported:items']) == 1 then
  redis.call('SADD', KEY['imported:items'], 'inherited')
end
for name, key in pairs({imported = KEY.imported, ['imported:items'] = KEY['imported:items']}) do
  if redis.call('EXISTS', key) == 1 then redis.call('HSETNX', KEY.head, name, 'kept') end
end

redis.call('HSETNX', KEY.people, unpack(plan.secret))
redis.call('HSETNX', KEY.head, 'people', 'kept')

redis.call('UNLINK', KEY['/manifest:copy'], KEY['/models'], KEY['/imported:items:2'],
  KEY['/importing'], KEY['/heartbeats'], KEY['/rollout'], KEY['/lease:archive'],
  KEY['/lease:archive:2'], KEY['/lease:trainer'], KEY['/lease:switch'])
bar()
return 'done'
