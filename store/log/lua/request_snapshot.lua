-- needs: opened append
local position = append(ARGV[1], ARGV[2], 0)
redis.call('HSET', KEY.head, 'snapshot_request', position)
return position
