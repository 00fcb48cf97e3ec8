"""All the logins that the facts hold, for those who copy events out of the store."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from freshrank.store.log.facts import PEOPLE, Facts
from freshrank.store.log.people import NAME, People
from freshrank.store.redis.database import Database


def read_people(database: Database) -> dict[bytes, bytes]:
    return dict(database.fields(PEOPLE))


class KnownLogins:
    def __init__(self, facts: Mapping[bytes, bytes]) -> None:
        named = sorted(name[1:] for name in facts if name.startswith(NAME))
        self.logins = sorted(People(Facts(facts), 0).logins(named), key=lambda login: login[::-1])
        self.by_visitor = defaultdict[str, list[tuple[int, str]]](list)
        for visitor, user, time in self.logins:
            self.by_visitor[visitor].append((time, user))

    def anonymous(self, events: Any) -> list[str | None]:
        """Each event's visitor, unless logins would give it to another user, as after a merge."""

        def kept(visitor: str | None, user: str, time: int) -> str | None:
            logins = self.by_visitor.get(visitor or "", [])
            following = bisect_left(logins, (time,))
            owner = logins[following][1] if following < len(logins) else visitor
            return visitor if user in (owner, visitor) else None

        return list(map(kept, *(events[n].to_pylist() for n in ("visitor", "user", "timestamp"))))
