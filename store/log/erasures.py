"""Whom a tenant has erased, as keyed hashes, also once the tenant itself is deleted."""

import hashlib
from collections.abc import Iterator, Mapping
from itertools import chain, islice

from freshrank.store.log.facts import PEOPLE, SECRET, Facts
from freshrank.store.log.people import LATEST, PERSON, VISITOR, People
from freshrank.store.redis.database import Database

AT_ONCE = 2500
Times = dict[bytes, int]  # by tag: all that they did before this is erased


def in_parts(times: Mapping[bytes, int]) -> Iterator[Times]:
    pending = iter(times.items())
    while some := dict(islice(pending, AT_ONCE)):
        yield some


def erased_in(database: Database) -> Times:
    """With the visitors and the merged users whose events went to those who were erased."""
    persons = dict(database.fields(PEOPLE, PERSON))
    people = People(Facts(persons | {LATEST: database.call("HGET", PEOPLE, LATEST) or b""}), 0)
    facts = chain(persons.items(), database.fields(PEOPLE, VISITOR) if persons else ())
    times: Times = {}
    for name, value in facts:
        if until := people.erased_until(name, value):
            times[name[1:]] = max(until, times.get(name[1:], 0))
    return times


def _bequest(secret: bytes) -> str:
    return f"/erased:{hashlib.sha256(secret).hexdigest()}"


def bequeath(database: Database) -> None:
    """Before a tenant's keys are deleted. Their secret goes, so only its backups can read this."""
    if secret := database.call("HGET", PEOPLE, SECRET):
        for some in in_parts(erased_in(database)):
            known = database.call("HMGET", _bequest(secret), *some)
            later = (
                max(time, int(old or 0)) for time, old in zip(some.values(), known, strict=True)
            )
            words = chain(*zip(some, later, strict=True))
            database.call("HSET", _bequest(secret), *words, when_full=True)


def bequeathed(database: Database, secret: bytes) -> Times:
    return {tag: int(time) for tag, time in database.fields(_bequest(secret))}
