"""What a file's rows have to do with the events that are stored: repeats, refunds and logins."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import chain, compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Mask, present, truth
from freshrank.files.checked import CheckedFile, Findings
from freshrank.files.importing.joins import Sieve, among, is_in
from freshrank.files.importing.keys import RowKeys, contents, only, row_keys, with_orders
from freshrank.files.importing.lookup import Lookup
from freshrank.files.importing.numbers import OrderNumbers
from freshrank.files.importing.spill import Bits, Spill
from freshrank.files.rows.events import means
from freshrank.models.arrays import U64
from freshrank.store.log.orders import purchases_of
from freshrank.store.records.batches import REST, Refund
from freshrank.store.records.columns import is_blank
from freshrank.store.records.events import EVENT_SCHEMA, Event, event_list, event_table
from freshrank.store.records.texts import Texts
from freshrank.store.records.users import addresses
from freshrank.store.records.vocabulary import PURCHASE, REFUND, meaning


def rows_where(file: CheckedFile, condition: Callable[[Any], Mask]) -> Bits:
    """The rows that meet a condition, which is given a batch of them as they are written."""
    return Bits.of(file.report.rows, map(condition, file.as_written()))


def some_of(batches: Iterable[Any], wanted: Bits) -> Iterator[Any]:
    done = 0
    for rows in batches:
        yield rows.filter(wanted[done : (done := done + len(rows))])


def as_lines(events: Any) -> Any:
    """Rows that tell lines apart by their order, or else by their time, and never by their type."""
    time = pc.if_else(events["basket"].is_null(), events["timestamp"], None)
    return only(user=events["user"], item=events["item"], over=events["basket"], timestamp=time)


def line_keys(batches: Iterable[Any]) -> Spill:
    return row_keys(map(as_lines, batches))


def _purchases(events: Any) -> Mask:
    return means(events["type"], PURCHASE)


def _id_hashes(events: Any) -> U64:
    """0 for a row with no id."""
    return Texts.of_column(events["id"]).hashes() * present(events["id"])


def _ordered(events: Any) -> Any:
    """`as_lines`, for the purchases alone."""
    baskets = pc.if_else(_purchases(events), events["basket"], None)
    return as_lines(events.set_column(8, events.field(8), baskets))


def _by_kind(events: Any, other: bool = False) -> Any:
    """The same, with only the kind of each user's id: an address or not. Or with the `other`."""
    kinds = pc.if_else(pc.xor(addresses(events["user"]), other), "address", "account")
    return _ordered(events.set_column(0, events.field(0), kinds))


def _as_sent(events: Any) -> Any:
    return events.set_column(0, events.field(0), pc.coalesce(events["visitor"], events["user"]))


class _Match:
    """The file's rows that are stored events, when both are seen in one `form`."""

    def __init__(
        self,
        count: int,
        rows: Callable[[], Iterator[Any]],
        form: Callable[[Any], Any] = lambda r: r,
    ) -> None:
        self._count, self._batches, self._form, self._stored = count, rows, form, Spill(np.uint64)

    def _rows(self) -> Iterator[Any]:
        return map(self._form, self._batches())

    @cached_property
    def _sieve(self) -> Sieve:
        return Sieve(self._count, map(contents, self._rows()))

    @cached_property
    def _keys(self) -> RowKeys:
        return RowKeys(sieve=self._sieve)

    def add(self, events: Any, form: Callable[[Any], Any] | None = None) -> None:
        if len(events):
            self._stored.append(self._keys.add((form or self._form)(events)))

    def found(self) -> Bits:
        """As many of each row as are stored. Ask only once."""
        if not self._stored:
            return Bits(self._count)
        return among(row_keys(self._rows()), self._keys.finish()[0])

    def alike(self) -> Bits:
        """All the rows of which one is stored."""
        if not self._stored:
            return Bits(self._count)
        return among(Spill(np.uint64, map(contents, self._rows())), self._stored)


class Overlap:
    """All that an import needs of history, from one pass that keeps only what the file touches.

    `related` and `users` are as they will be once the file's guests are merged into their accounts.
    """

    def __init__(
        self,
        file: CheckedFile,
        owned: Callable[[], Iterator[Any]],
        numbers: OrderNumbers,
        tables: Iterable[Any],
    ) -> None:
        self._file, self.numbers, self._owned, findings = file, numbers, owned, file.findings
        platform, count = findings.platform, file.report.rows
        self._guests = pa.array(findings.users.keys(), pa.string())
        self._heirs = pa.array(findings.users.values(), pa.string())
        self._among_guests = Lookup(self._guests)
        plain, numbered = (
            partial(_Match, count, rows) for rows in (owned, lambda: map(self.numbered, owned()))
        )
        self._rows, self._basketed, self._sent = plain(), plain(), plain(_as_sent)
        self._in_orders, self._lines = numbered(with_orders), numbered(_ordered)
        self._of_others = numbered(_by_kind)
        ids = Sieve(count, map(_id_hashes, file.batches() if platform.tracked else ()))
        undoing = resolved(findings, findings.undone + findings.refunds)
        about, buyers = _About(undoing, numbers), Lookup(undoing["user"])
        self._ids, related = Spill(np.uint64), [EVENT_SCHEMA.empty_table()]
        self.guests: dict[str, None] = {}  # those who have events
        self.users: set[str] = set()  # likewise, of those that the file takes purchases from
        for table in tables:
            events = self._note(table.select(EVENT_SCHEMA.names))
            if platform.tracked:
                self._ids.append((hashes := _id_hashes(events))[ids.passes(hashes) & (hashes > 0)])
            if len(undoing):
                related.append(about.among(events))
                known = events["user"].filter(buyers.holds(events["user"]))
                self.users.update(pc.unique(known).to_pylist())
        self.related = pa.concat_tables(related)

    def numbered(self, events: Any) -> Any:
        return events.set_column(8, events.field(8), self.numbers.of(events["basket"]))

    @cached_property
    def _kinds(self) -> Any:
        """Whether the file has addresses for users, and whether it has other ids.

        One with a column for each says for itself who its buyers are, and so has neither.
        """
        batches = () if "visitor" in self._file.report.columns else self._owned()
        kinds = [pc.unique(addresses(rows["user"])) for rows in batches]
        return pc.unique(pa.chunked_array(kinds, pa.bool_()))

    @cached_property
    def orders(self) -> dict[str | None, list[Event]]:
        """The `related` events by the number of their order."""
        orders, numbers = defaultdict(list), self.numbers.of(self.related["basket"]).to_pylist()
        for number, event in zip(numbers, event_list(self.related), strict=True):
            orders[number].append(event)
        return orders

    def _note(self, events: Any) -> Any:
        """Note the rows that the file may repeat. Gives them as they will be after its merges."""
        if len(self._guests):
            places = self._among_guests.places(events["user"])
            found = self._guests.take(pc.unique(places).drop_null())
            self.guests |= dict.fromkeys(found.to_pylist())
            users = pc.coalesce(self._heirs.take(places), events["user"])
            events = events.set_column(0, events.field(0), users)
        self._rows.add(events)
        if self._file.findings.anonymous:
            self._sent.add(events.filter(present(events["visitor"])))
        if self._file.has_baskets and not is_blank(events["basket"]):
            self._basketed.add(basketed := events.filter(present(events["basket"])))
            self._in_orders.add(basketed := self.numbered(basketed))
            self._lines.add(lines := basketed.filter(_purchases(basketed)))
            crossing = pc.is_in(pc.invert(addresses(lines["user"])), self._kinds)
            self._of_others.add(lines.filter(crossing), partial(_by_kind, other=True))
        return events

    def sent_before(self, but_for_basket: Bits) -> Bits:
        """The rows that history holds, though no import has stored their key. Ask only once.

        They came over HTTP, or from an export that spelt their time or their type differently. Some
        were imported `but_for_basket`, which is enough unless history shows another order there.
        """
        file, found = self._file, self._rows.found() | self._sent.found() | but_for_basket
        if found and (rivals := self._basketed.alike()):
            found -= rivals & rows_where(file, lambda r: present(r["basket"]) & ~present(r["id"]))
        if self._ids:
            found |= among(Spill(np.uint64, map(_id_hashes, file.batches())), self._ids)
        return found | self._in_orders.found() | self._lines.found() | self._of_others.found()


def ids_by_title(names: set[str], catalogue: Any) -> dict[str, str]:
    """For each name that is the title of just one item, and the id of none, that item."""
    wanted = pa.array(list(names), pa.string())
    titled = catalogue.filter(pc.is_in(catalogue["title"], wanted)).select(["title", "item"])
    found = defaultdict(list)
    for row in titled.to_pylist():
        found[row["title"]].append(row["item"])
    taken = set(wanted.filter(pc.is_in(wanted, catalogue["item"])).to_pylist())
    return {
        name: items[0] for name, items in found.items() if len(items) == 1 and name not in taken
    }


def _pairs(events: Any) -> U64:
    return contents(only(user=events["user"], item=events["item"]))


class _About:
    """Finds the purchases and refunds that may be about the same orders as some rows."""

    def __init__(self, rows: Any, numbers: OrderNumbers) -> None:
        self._numbers, self._pairs = numbers, np.sort(_pairs(rows))
        self._items, self._orders = Lookup(rows["item"]), Lookup(numbers.of(rows["basket"]))

    def among(self, events: Any) -> Any:
        events = events.filter(self._items.holds(events["item"]))
        related = is_in(_pairs(events), self._pairs)
        related |= self._orders.holds(self._numbers.of(events["basket"]))
        return events.filter(related & means(events["type"], PURCHASE, REFUND))


def _about(batches: Iterable[Any], rows: Any, overlap: Overlap) -> list[Event]:
    """With their orders' numbers for baskets."""
    found = map(_About(rows, overlap.numbers).among, batches)
    return [event for events in found for event in event_list(overlap.numbered(events))]


def resolved(findings: Findings, batches: list[Any]) -> Any:
    return pa.Table.from_batches(map(findings.resolved, batches), EVENT_SCHEMA)


def _moment(event: Event) -> tuple[Any, ...]:
    return event.item, event.user, event.timestamp


def _line(event: Event) -> tuple[Any, ...]:
    return (event.item, event.user, event.basket) if event.basket else _moment(event)


def _whoever(event: Event) -> tuple[Any, ...]:
    return event.item, event.basket or event.user, event.timestamp


def cancellations(file: CheckedFile, overlap: Overlap, imported: Mask) -> tuple[Any, list[Refund]]:
    """A refund for each stored purchase that the file says does not count: a table for those with
    no basket, and a list for the lines of orders.

    Those of its lines that were `imported` before may have gone to another user by a merge.
    """
    table = resolved(file.findings, file.findings.undone)
    undone, standing = event_list(overlap.numbered(table)), _about(file.batches(), table, overlap)
    gone = imported & ~truth(pc.is_in(table["user"], pa.array(overlap.users, pa.string())))
    lines, merged = set(map(_line, undone)), set(map(_whoever, compress(undone, gone)))
    # One line of an order may be refunded while another with the same item stands.
    moments, kept = set(map(_moment, undone)), set(map(_line, standing))
    named = {
        purchase
        for line in undone
        if line.basket and _line(line) not in kept
        for purchase in purchases_of(line, overlap.orders.get(line.basket, ()))
    }
    # Purchases with no basket are told apart only by their number.
    surplus = Counter(_moment(event) for event in standing)
    for event in (event for order in overlap.orders.values() for event in order):
        surplus[_moment(event)] += 1 if meaning(event.type) == REFUND else -1
    loose, of_orders = [], []
    for number, order in sorted(overlap.orders.items(), key=lambda pair: pair[0] is None):
        for event in (event for event in order if meaning(event.type) == PURCHASE):
            line, refund = event._replace(basket=number), event._replace(type=REFUND, id=None)
            if number:
                found = event in named or _moment(line) in lines or _whoever(line) in merged
            else:
                found = _moment(line) in moments and surplus[_moment(line)] < 0
            if found and _line(line) not in kept:
                surplus[_moment(line)] += 1
                if number:
                    of_orders.append(Refund(refund._replace(basket=number), REST, order=order))
                else:
                    loose.append(refund._replace(via=None))
    return event_table(loose), of_orders


def cancelling(refunds: Any, overlap: Overlap, added: Iterable[Any]) -> Mask:
    """Those of a file's refunds that follow a purchase or name an order, and are not stored yet."""
    first: dict[tuple[str, str], float] = {}
    known = set()
    for event in _about(chain([overlap.related], added), refunds, overlap):
        pair = event.user, event.item
        if meaning(event.type) == REFUND:
            known.add((*pair, event.timestamp))
        else:
            first[pair] = min(first.get(pair, np.inf), event.timestamp or 0)

    def cancels(refund: Event) -> bool:
        pair = refund.user, refund.item
        bought = first.get(pair, np.inf) <= (refund.timestamp or 2**62)
        of_an_order = refund.basket is not None and meaning(refund.type) == REFUND
        return (bought or of_an_order) and (*pair, refund.timestamp) not in known

    return np.array(list(map(cancels, event_list(refunds))), bool)
