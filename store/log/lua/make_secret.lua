-- needs: opened watch
watch(KEY.people, 'people')
redis.call('HSETNX', KEY.people, unpack(ARGV))
