-- needs: opened watch
local name, command, value = unpack(ARGV)
watch(KEYS[1], name)
redis.call(command, KEYS[1], value)
