"""Refunds that name only their order, or the buyer by another id: history has their purchases."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.store.archive.history import History, read_history
from freshrank.store.log.orders import kind_of_id, left_to_refund, may_be_one_person, refund_of
from freshrank.store.log.stream import Log
from freshrank.store.records.batches import ANY, Batch, is_line, order_number, order_spellings
from freshrank.store.records.events import Event, event_list
from freshrank.store.records.vocabulary import PURCHASE, meaning
from freshrank.store.redis.database import Database


def _orders(history: History, refunds: Sequence[Event], user: str | None) -> dict[str, list[Event]]:
    baskets: Any = pa.array({text for r in refunds for text in order_spellings(r.basket or "")})
    found = defaultdict(list)
    for table in history.tables(user):
        for event in event_list(table.filter(pc.is_in(table["basket"], baskets))):
            if is_line(event) and user in (None, event.user):
                found[order_number(event.basket or "")].append(event)
    return found


def _placed(refund: Event, order: list[Event]) -> Iterator[Event]:
    purchases = [event for event in order if meaning(event.type) == PURCHASE]
    kind = kind_of_id(refund)
    theirs = [event for event in purchases if event.user == refund.user]
    theirs = theirs or [event for event in purchases if may_be_one_person(kind, kind_of_id(event))]
    if len({event.user for event in theirs if event.user != event.visitor}) > 1:
        return  # the number alone does not tell whose order it is
    for item in dict.fromkeys(event.item for event in theirs if refund.item in (ANY, event.item)):
        lines = [event for event in theirs if event.item == item]
        if refund.item != ANY:
            yield refund_of(lines[0], refund.timestamp)._replace(value=refund.value, id=refund.id)
            continue
        earlier = [e.value for e in order if e[:2] == lines[0][:2] and e not in purchases]
        left = left_to_refund(sum(event.value or 0 for event in lines) or None, earlier)
        due = [refund_of(line, refund.timestamp) for line in lines[len(earlier) :]]
        yield from due or [refund_of(lines[0], refund.timestamp)._replace(value=left)] * (left > 0)


def place_refunds(database: Database, refunds: Sequence[Event]) -> tuple[int, int]:
    """Refund the purchases that these name. Gives the position, or 0, and how many there were."""

    def read(history: History) -> dict[str, list[Event]]:
        # One user's events are found without reading all of history.
        if len(users := {refund.user for refund in refunds}) == 1 and ANY not in users:
            orders = _orders(history, refunds, users.pop())
            if all(order_number(refund.basket or "") in orders for refund in refunds):
                return orders
        return _orders(history, refunds, None)

    orders, events = read_history(database, read), list[Event]()
    for refund in refunds:
        order = orders.get(order_number(refund.basket or ""), [])
        events += (found := list(_placed(refund, order)))
        order += found
    if not events:
        return 0, 0
    taken = Log(database).take(Batch(events), placed=True)
    return taken.position, taken.events
