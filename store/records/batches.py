"""What one request asks to have stored, before it is compared with what is known."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from operator import attrgetter
from typing import NamedTuple

from freshrank.store.records.events import Event
from freshrank.store.records.vocabulary import PURCHASE, REFUND, meaning

# As an event's item, this makes it the refund of a whole order. Its user may then be unknown too.
ANY = ""
_ORDER_PREFIXES = ("#", "gid://shopify/Order/", "gid://shopify/OrderIdentity/")


class Login(NamedTuple):
    """At this time, the visitor was this user."""

    visitor: str
    user: str
    time: int


class Erasure(NamedTuple):
    user: str
    id: str | None = None  # of the request, so that a retry takes no later events
    time: int | None = None  # when it arrived, if that was not just now


class Batch(NamedTuple):
    events: Sequence[Event] = ()
    logins: Sequence[Login] = ()
    # For each event, how many lines of its order name the same item before it. See `Twins`.
    twins: Sequence[int] = ()

    def counted_twins(self) -> Sequence[int]:
        """Its `twins`. If it was given none, lines with one time are one telling."""
        return self.twins or list(map(Twins(attrgetter("timestamp")), self.events))


def order_number(basket: str) -> str:
    """One order is written as `#1001` in an export, and as `1001` by a tracker."""
    for prefix in _ORDER_PREFIXES:
        basket = basket.removeprefix(prefix)
    return basket


def order_spellings(basket: str) -> list[str]:
    return [prefix + order_number(basket) for prefix in ("", *_ORDER_PREFIXES)]


def is_line(event: Event) -> bool:
    """Whether it is a line of an order, or the refund of one."""
    return event.basket is not None and meaning(event.type) in (PURCHASE, REFUND)


class Twins:
    """Tells an order that names an item twice from an order that is told twice.

    Lines belong to one telling of their order if `telling` gives the same for them.
    """

    def __init__(self, telling: Callable[[Event], Hashable]) -> None:
        self._telling = telling
        self._seen: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)

    def __call__(self, event: Event) -> int:
        if not is_line(event):
            return 0
        seen = self._seen[(*event[:3], event.basket, self._telling(event))]
        return seen.setdefault(event.id or len(seen), len(seen))
