-- Remembers new names in the set `key`, or gives false if there would be too many.
local function admit(key, names, most)
  local new = {}
  for _, name in ipairs(cmsgpack.unpack(names)) do
    if redis.call('SISMEMBER', key, name) == 0 then new[#new + 1] = name end
  end
  if #new > 0 and redis.call('SCARD', key) + #new > tonumber(most) then return false end
  for _, name in ipairs(new) do redis.call('SADD', key, name) end
  return true
end
