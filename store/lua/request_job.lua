-- needs: opened
local new_id, record, release = unpack(ARGV)
if release == '1' then redis.call('HDEL', KEY.head, 'held') end
local id = redis.call('HGET', KEY.queue, 'queued')
if not id or redis.call('HEXISTS', KEY.jobs, id) == 0 then
  redis.call('HSET', KEY.queue, 'queued', new_id)
  redis.call('HSET', KEY.jobs, new_id, record)
  return record
end
local job, joining = cjson.decode(redis.call('HGET', KEY.jobs, id)), cjson.decode(record)
if joining.tune == true or job.tune == false then job.tune = joining.tune end
redis.call('HSET', KEY.jobs, id, cjson.encode(job))
return cjson.encode(job)
