"""Orders: a line counts once by whatever path it comes, and a refund finds it in either order."""

import math

import msgspec

from freshrank.store.log.facts import Facts
from freshrank.store.log.people import People
from freshrank.store.records.batches import ANY, order_number
from freshrank.store.records.events import VALUE_DIGITS, Event
from freshrank.store.records.users import is_address
from freshrank.store.records.vocabulary import PURCHASE, REFUND, meaning

_LINE = b"l"
# The refund of a whole order, and whether there ever was one.
REFUNDED, ANY_REFUNDED = b"r", b"R"
_MOST_REFUNDS = 100
_COOKIE, _ADDRESS, _ACCOUNT = range(3)


def kind_of_id(event: Event) -> int:
    if is_address(event.user):
        return _ADDRESS
    return _COOKIE if event.user in (ANY, event.visitor) else _ACCOUNT


def may_be_one_person(kind: int, other: int) -> bool:
    """Of two different ids. A site may know by an account or a cookie whom its export knows by
    address. But two accounts are two people, whose orders may each be numbered from 1.
    """
    return kind != other or kind == _COOKIE


def left_to_refund(bought: float | None, refunds: list[float | None]) -> float:
    """Infinite if it is not known. A refund with no value is of everything."""
    if None in refunds or (refunds and bought is None):
        return 0.0
    return math.inf if bought is None else round(bought - sum(filter(None, refunds)), VALUE_DIGITS)


def refund_of(purchase: Event, time: int) -> Event:
    """That of a visitor who has not logged in gets the purchase's time, so they move as one."""
    refund = purchase._replace(type=REFUND, rating=None, id=None, via=None)
    if purchase.user == purchase.visitor:
        return refund
    return refund._replace(timestamp=max(time, purchase.timestamp), visitor=None)


class _Line(msgspec.Struct, array_like=True):
    """One item of one order."""

    owner: bytes
    kind: int
    time: int = 0
    count: int = 0
    value: float | None = 0.0
    refunds: list[tuple[int, bytes, float | None]] = []  # the time, the id's tag and the value
    void: bool = False  # an export called it refunded


class Orders:
    """It gathers in `unplaced` the refunds whose purchases must be looked up in history."""

    def __init__(self, facts: Facts, people: People) -> None:
        self._facts, self._people = facts, people
        self.unplaced: list[Event] = []

    def _owns(self, event: Event, line: _Line) -> bool:
        tag = self._people.tag(event.user)
        return line.owner == tag or self._people.heir(line.owner, line.time) == tag

    def _line(self, event: Event, placed: bool = False) -> tuple[bytes, _Line]:
        about, kind = f"{order_number(event.basket or '')}\0{event.item}", kind_of_id(event)
        for text in (about, f"{about}\0{event.user}"):
            if not (stored := self._facts[name := _LINE + self._facts.tag(text)]):
                break
            line = msgspec.msgpack.decode(stored, type=_Line)
            likely = line.kind == _COOKIE if placed else may_be_one_person(kind, line.kind)
            if likely or self._owns(event, line):
                return name, line
        return name, _Line(self._people.tag(event.user), kind)

    def refunded_name(self, basket: str) -> bytes:
        return REFUNDED + self._people.tag(order_number(basket))

    def _refunded_at(self, purchase: Event) -> int | None:
        if not self._facts[ANY_REFUNDED]:
            return None
        if not (stored := self._facts[self.refunded_name(purchase.basket or "")]):
            return None
        refund = msgspec.msgpack.decode(stored, type=_Line)
        theirs = may_be_one_person(kind_of_id(purchase), refund.kind)
        return refund.time if theirs or self._owns(purchase, refund) else None

    def admit(self, event: Event, twin: int, placed: bool = False) -> list[Event]:
        """What to store of a line. A refund is `placed` if it is known to name the right user."""
        if event.item == ANY:
            refund = _Line(self._people.tag(event.user), kind_of_id(event), event.timestamp)
            name = self.refunded_name(event.basket or "")
            self._facts[name] = self._facts[name] or msgspec.msgpack.encode(refund)
            self._facts[ANY_REFUNDED] = b"1"
            self.unplaced.append(event)
            return []
        name, line = self._line(event, placed)
        if meaning(event.type) == PURCHASE:
            stored = self._purchase(event, twin, line)
        elif line.count and self._people.heir(line.owner, line.time) is None:
            stored = []  # it must not bring back an erased order
        elif line.count and not (placed or self._owns(event, line)):
            self.unplaced.append(event)
            stored = []
        else:
            stored = self._refund(event, twin, line)
        if stored:
            self._facts[name] = msgspec.msgpack.encode(line)
        return stored

    def void(self, purchases: list[Event]) -> None:
        """If one of these lines comes after all, it is refunded at once."""
        for name, line in map(self._line, purchases):
            if not line.count:
                line.void = True
                self._facts[name] = msgspec.msgpack.encode(line)

    def _purchase(self, event: Event, twin: int, line: _Line) -> list[Event]:
        if twin < line.count:
            return []
        if line.refunds and not line.count:  # it cannot have come after its refund
            event = event._replace(timestamp=max(min(event.timestamp, line.refunds[0][0] - 1), 0))
        early = [] if line.count or self._owns(event, line) else line.refunds
        line.owner, line.kind = self._people.tag(event.user), kind_of_id(event)
        line.time, line.count = event.timestamp, line.count + 1
        line.value = None if event.value is None or line.value is None else line.value + event.value
        if (time := 0 if line.void else self._refunded_at(event)) is not None:
            return [event, *self._refund(refund_of(event, time), twin, line)]
        # Refunds that came first under another of the buyer's ids cancel nothing there.
        return [event, *(refund_of(event, at)._replace(value=value) for at, _, value in early)]

    def _refund(self, event: Event, twin: int, line: _Line) -> list[Event]:
        tag = self._facts.tag(event.id) if event.id else b""
        same_time = sum(time == event.timestamp for time, _, _ in line.refunds)
        if same_time > twin or (tag and any(tag == known for _, known, _ in line.refunds)):
            return []
        left = left_to_refund(line.value if line.count else None, [r[2] for r in line.refunds])
        lines = max(line.count, twin + 1)
        if len(line.refunds) >= (_MOST_REFUNDS if left > 0 else lines):
            return []
        if event.value is not None and 0 < left < event.value:
            event = event._replace(value=left)
        event = event._replace(timestamp=max(event.timestamp, line.time))
        line.refunds.append((event.timestamp, tag, event.value))
        return [event]
