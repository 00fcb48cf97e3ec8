-- Nothing is written before the migration, without a head, or to a store of a later format.
if redis.call('HGET', KEY.head, 'format') ~= FORMAT then
  return redis.error_reply('ERR the key ' .. KEY.head .. ' is missing, or of another format')
end
