local function parts(id)
  local ms, sequence = string.match(id, '(%d+)-(%d+)')
  return tonumber(ms), tonumber(sequence)
end

local function append(kind, data, changes, repeats, row_keys, facts)
  local previous = redis.call('HGET', KEY.head, 'position') or '0-0'
  local total = string.format('%d', redis.call('HINCRBY', KEY.head, 'changes', changes))
  local fields = {'previous', previous, 'changes', total, 'kind', kind, 'data', data,
    'repeats', repeats or '', 'keys', row_keys or ''}
  if facts and facts ~= '' then -- so that a journal can put them back
    fields[#fields + 1] = 'facts'
    fields[#fields + 1] = facts
  end
  local position = redis.call('XADD', KEY.log, '*', unpack(fields))
  -- Behind a clock that was set back, ids share a millisecond until their sequence is too long.
  local ms, sequence = parts(position)
  local last_ms, last_sequence = parts(previous)
  if sequence > 999999 or ms < last_ms or (ms == last_ms and sequence <= last_sequence) then
    redis.call('XDEL', KEY.log, position)
    position = string.format('%d-0', math.max(ms, last_ms) + 1)
    redis.call('XADD', KEY.log, position, unpack(fields))
  end
  redis.call('HSET', KEY.head, 'position', position)
  return position
end
