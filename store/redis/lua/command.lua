-- One command on one key, for the sake of a file that is put before this one.
return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
