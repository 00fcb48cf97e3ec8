-- From `at` on, ARGV has each entry's id, its number of values, and those.
local function copy_entries(stream, at)
  while ARGV[at] do
    local last = at + 1 + ARGV[at + 1]
    redis.call('XADD', stream, ARGV[at], unpack(ARGV, at + 2, last))
    at = last + 1
  end
end
