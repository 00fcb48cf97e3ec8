return {redis.call('GET', KEY.manifest), redis.call('GET', KEY['manifest:copy']),
  redis.call('HGET', KEY.head, 'archived') or '0-0'}
