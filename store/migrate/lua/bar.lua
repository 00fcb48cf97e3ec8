-- Neither release checks the format when it writes, so its keys are left such that it cannot.
-- Where it does look, it finds a newer format, and stops before it repairs anything.
local head, log, manifest = KEY['/head'], KEY['/log'], KEY['/manifest']
local BARRED_MANIFEST = '{"format": ' .. FORMAT .. ', "snapshots": []}'
local BARRED = {head, log, manifest, KEY['/archive'], KEY['/pages'], KEY['/model_blobs'],
  KEY['/queue']}

local function bar()
  redis.call('UNLINK', unpack(BARRED))
  -- Either of these two stops an append: a count that is no number, and a stream with no id left.
  redis.call('HSET', head, 'format', FORMAT, 'position', '0-0', 'units', 'moved')
  redis.call('XADD', log, 'MAXLEN', 0, '18446744073709551615-18446744073709551615', 'moved', 1)
  redis.call('SET', manifest, BARRED_MANIFEST)
  for n = 4, #BARRED do redis.call('SET', BARRED[n], 'moved') end
end
