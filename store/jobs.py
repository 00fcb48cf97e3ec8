"""Retraining jobs: at most one queued and one running, and the last few that ended."""

import time
import uuid

import msgspec

from freshrank.store.records.jobs import Job
from freshrank.store.redis.database import Database
from freshrank.store.redis.lease import Lease

KEPT_JOBS = 200

# KEYS: the log's head, each job's record, the queue's own fields, and the ids of ended jobs.
_KEYS = ["head", "jobs", "queue", "jobs:ended"]

_REQUEST = """
if ARGV[3] == '1' then redis.call('HDEL', KEYS[1], 'held') end
local id = redis.call('HGET', KEYS[3], 'queued')
if not id or redis.call('HEXISTS', KEYS[2], id) == 0 then
  redis.call('HSET', KEYS[3], 'queued', ARGV[1])
  redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
  return ARGV[2]
end
local job, joining = cjson.decode(redis.call('HGET', KEYS[2], id)), cjson.decode(ARGV[2])
if joining.tune == true or job.tune == false then job.tune = joining.tune end
redis.call('HSET', KEYS[2], id, cjson.encode(job))
return cjson.encode(job)
"""
# A job that a dead trainer left running comes before the queued one.
_NEXT = """
local id = redis.call('HGET', KEYS[3], 'running')
if not id or redis.call('HEXISTS', KEYS[2], id) == 0 then
  id = redis.call('HGET', KEYS[3], 'queued')
  if not id then return false end
  redis.call('HDEL', KEYS[3], 'queued')
  redis.call('HSET', KEYS[3], 'running', id)
end
return redis.call('HGET', KEYS[2], id)
"""
_SAVE = "redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])"
_END = f"""{_SAVE}
redis.call('HDEL', KEYS[3], 'running')
redis.call('HINCRBY', KEYS[3], ARGV[3], 1)
if redis.call('RPUSH', KEYS[4], ARGV[1]) > {KEPT_JOBS} then
  redis.call('HDEL', KEYS[2], redis.call('LPOP', KEYS[4]))
end
"""


class Jobs:
    def __init__(self, database: Database) -> None:
        self._database = database

    def request(self, reason: str, tune: bool | None = None, *, release: bool = False) -> Job:
        """Queue a job, or join the queued one. `release` ends the hold of a rollback."""
        job = Job(uuid.uuid4().hex[:16], reason, time.time(), tune)
        arguments = job.id, msgspec.json.encode(job), int(release)
        stored = self._database.script(_REQUEST, _KEYS, *arguments, replicated=release)
        return msgspec.json.decode(stored, type=Job)

    def get(self, job_id: str) -> Job | None:
        data = self._database.call("HGET", "jobs", job_id)
        return msgspec.json.decode(data, type=Job) if data else None

    def pending(self) -> list[Job]:
        """The running job and the queued one."""
        ids = self._database.call("HMGET", "queue", "running", "queued")
        jobs = (self.get(job_id.decode()) for job_id in ids if job_id)
        return [job for job in jobs if job and not job.ended]

    def last_ended(self) -> Job | None:
        job_id = self._database.call("LINDEX", "jobs:ended", -1)
        return self.get(job_id.decode()) if job_id else None

    def outcomes(self) -> dict[str, int]:
        """How many jobs have ended in each way."""
        states = "succeeded", "rejected", "failed"
        counts = self._database.call("HMGET", "queue", *states)
        return {state: int(count or 0) for state, count in zip(states, counts, strict=True)}

    def next(self, lease: Lease) -> Job | None:
        data = lease.fenced(_NEXT, _KEYS)
        return msgspec.json.decode(data, type=Job) if data else None

    def save(self, lease: Lease, job: Job) -> None:
        script = _END if job.ended else _SAVE
        lease.fenced(script, _KEYS, job.id, msgspec.json.encode(job), job.state)
