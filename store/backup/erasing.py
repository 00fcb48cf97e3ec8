"""Applying to a staged backup the erasures that the service has learnt of without it.

A tenant that has the backup's secret, or had it, is the same shop, and its hashes are the backup's.
The empty tenant has another secret. So the backup's ids are hashed under that one too, which is
kept for the ids that are yet to come.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import pyarrow.compute as pc

from freshrank.store.archive.history import History, read_history
from freshrank.store.archive.people import finish_erasures
from freshrank.store.log.cursor import entries_after
from freshrank.store.log.erasures import Times, bequeathed, erased_in, in_parts
from freshrank.store.log.facts import PEOPLE, SECRET, Facts
from freshrank.store.log.intake import Intake
from freshrank.store.log.people import FORMER, NAME, PERSON, named_in, secrets_in
from freshrank.store.log.stream import Log
from freshrank.store.records import entries
from freshrank.store.redis.database import Database


def _of_kin(target: Database, secret: bytes) -> Iterator[Times]:
    """Deleted tenants come last, since one may be deleted meanwhile."""
    for name in target.names("/tenant:", f"*:{PEOPLE}"):
        other = target.of_tenant(namespace := name.removesuffix(f":{PEOPLE}"))
        if ":" not in namespace and other.call("HGET", PEOPLE, SECRET) == secret:
            yield erased_in(other)
    yield bequeathed(target, secret)


def _ids(target: Database, staged: Database, history: History) -> Iterator[list[str]]:
    """All that the backup spells out, and those of the erasures that are still in the log."""
    for table in chain(history.tables(), [history.users()]):
        yield pc.unique(table["user"]).to_pylist()
    yield from (named_in(value) for _, value in staged.fields(PEOPLE, NAME))
    for entry, _ in entries_after(target, 0):
        if entry.encoded.kind in entries.EDITS:
            edits = (change.content for change in entries.decode([entry])[0])
            yield [edit.user for edit in edits if isinstance(edit, entries.UserEdit)]


def apply_erasures(target: Database, staged: Database) -> set[bytes]:
    """Gives the hashes of the ids that were newly erased. It is safe to repeat."""
    log, changed, erased = Log(staged), set[bytes](), set[bytes]()
    secret, tag = (own := staged.call("HGET", PEOPLE, SECRET)), Facts({SECRET: own}).tag
    theirs, former = target.call("HMGET", PEOPLE, SECRET, FORMER)
    foreign = [one for one in (theirs, *secrets_in(former or b"")) if one and one != secret]
    told = erased_in(target)

    def find(history: History) -> Times:
        found, hashes = Times(), [Facts({SECRET: one}).tag for one in foreign]
        for user in chain.from_iterable(_ids(target, staged, history)):
            if time := max([told.get(hashed(user), 0) for hashed in hashes]):
                found[tag(user)] = time
        return found

    def erase(times: Times, intake: Intake) -> None:
        intake.people.were_erased_as(times)
        changed.update(name[1:] for name in intake.facts.written if name.startswith(PERSON))

    spelt = [read_history(staged, find)] if told and foreign else []
    for times in chain(spelt, _of_kin(target, secret), [told]):
        known = erased_in(staged) if times else {}
        for some in in_parts({who: at for who, at in times.items() if at > known.get(who, 0)}):
            log.decide(partial(erase, some))
            if times is not told:  # which has the same ids again, under another secret
                erased.update(some)
    finish_erasures(staged, changed, only_addresses=False)
    if spelt:
        log.decide(lambda intake: intake.people.add_former(foreign))
    return erased
