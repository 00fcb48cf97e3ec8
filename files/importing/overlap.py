"""What a file's rows have to do with the events that are stored: repeats, refunds and logins."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import Mask, present, truth
from freshrank.files.checked import CheckedFile, Findings
from freshrank.files.importing.joins import Sieve, among
from freshrank.files.importing.keys import RowKeys, contents, only, row_keys, with_orders
from freshrank.files.importing.spill import Bits, Spill
from freshrank.files.rows.events import means
from freshrank.models.arrays import U64
from freshrank.store.records.columns import is_blank
from freshrank.store.records.events import EVENT_SCHEMA, Event, event_list, event_table
from freshrank.store.records.texts import Texts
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
    """`as_lines`, for the purchases alone, and whether or not an order's number has its `#`."""
    baskets = pc.if_else(_purchases(events), pc.utf8_ltrim(events["basket"], "#"), None)
    return as_lines(events.set_column(8, events.field(8), baskets))


def _as_sent(events: Any) -> Any:
    return events.set_column(0, events.field(0), pc.coalesce(events["visitor"], events["user"]))


class _Match:
    """The file's rows that are stored events, when both are seen in one `form`."""

    def __init__(self, file: CheckedFile, form: Callable[[Any], Any] = lambda rows: rows) -> None:
        self._file, self._form, self._stored = file, form, Spill(np.uint64)

    def _rows(self) -> Iterator[Any]:
        return map(self._form, self._file.batches())

    @cached_property
    def _sieve(self) -> Sieve:
        return Sieve(self._file.report.rows, map(contents, self._rows()))

    @cached_property
    def _keys(self) -> RowKeys:
        return RowKeys(sieve=self._sieve)

    def add(self, events: Any) -> None:
        if len(events):
            self._stored.append(self._keys.add(self._form(events)))

    def found(self) -> Bits:
        """As many of each row as are stored. Ask only once."""
        if not self._stored:
            return Bits(self._file.report.rows)
        return among(row_keys(self._rows()), self._keys.finish()[0])

    def alike(self) -> Bits:
        """All the rows of which one is stored."""
        if not self._stored:
            return Bits(self._file.report.rows)
        return among(Spill(np.uint64, map(contents, self._rows())), self._stored)


class Overlap:
    """All that an import needs of history, from one pass that keeps only what the file touches.

    `related` and `users` are as they will be once the file's guests are merged into their accounts.
    """

    def __init__(self, file: CheckedFile, tables: Iterable[Any]) -> None:
        self._file, findings = file, file.findings
        platform, count = findings.platform, file.report.rows
        self._guests = pa.array(findings.users.keys(), pa.string())
        self._heirs = pa.array(findings.users.values(), pa.string())
        self._rows, self._basketed, self._sent = _Match(file), _Match(file), _Match(file, _as_sent)
        self._in_orders, self._lines = _Match(file, with_orders), _Match(file, _ordered)
        ids = Sieve(count, map(_id_hashes, file.batches() if platform.tracked else ()))
        undoing = resolved(findings, findings.undone + findings.refunds)
        self._ids, related = Spill(np.uint64), [EVENT_SCHEMA.empty_table()]
        self.guests: dict[str, None] = {}  # those who have events
        self.users: set[str] = set()  # likewise, of those that the file takes purchases from
        for table in tables:
            events = self._note(table.select(EVENT_SCHEMA.names))
            if platform.tracked:
                self._ids.append((hashes := _id_hashes(events))[ids.passes(hashes) & (hashes > 0)])
            if len(undoing):
                related.append(about(events, undoing))
                known = events["user"].filter(pc.is_in(events["user"], undoing["user"]))
                self.users.update(pc.unique(known).to_pylist())
        self.related = pa.concat_tables(related)

    def _note(self, events: Any) -> Any:
        """Note the rows that the file may repeat. Gives them as they will be after its merges."""
        if len(self._guests):
            places = pc.index_in(events["user"], self._guests)
            found = self._guests.take(pc.unique(places).drop_null())
            self.guests |= dict.fromkeys(found.to_pylist())
            users = pc.coalesce(self._heirs.take(places), events["user"])
            events = events.set_column(0, events.field(0), users)
        self._rows.add(events)
        if self._file.findings.anonymous:
            self._sent.add(events.filter(present(events["visitor"])))
        if self._file.has_baskets and not is_blank(events["basket"]):
            self._basketed.add(basketed := events.filter(present(events["basket"])))
            self._in_orders.add(basketed)
            self._lines.add(basketed.filter(_purchases(basketed)))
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
        return found | self._in_orders.found() | self._lines.found()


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


def about(events: Any, rows: Any) -> Any:
    """The purchases and refunds that may be about the same orders as these rows."""
    events = events.filter(pc.is_in(events["item"], rows["item"]))
    related = np.isin(_pairs(events), _pairs(rows))
    related |= truth(pc.is_in(events["basket"], rows["basket"], skip_nulls=True))
    return events.filter(related & means(events["type"], PURCHASE, REFUND))


def _about(batches: Iterable[Any], rows: Any) -> list[Event]:
    return [event for events in batches for event in event_list(about(events, rows))]


def resolved(findings: Findings, batches: list[Any]) -> Any:
    return pa.Table.from_batches(map(findings.resolved, batches), EVENT_SCHEMA)


def _moment(event: Event) -> tuple[Any, ...]:
    return event.item, event.user, event.timestamp


def _line(event: Event) -> tuple[Any, ...]:
    return (event.item, event.user, event.basket) if event.basket else _moment(event)


def _whoever(event: Event) -> tuple[Any, ...]:
    return event.item, event.basket or event.user, event.timestamp


def cancellations(file: CheckedFile, overlap: Overlap, imported: Mask) -> Any:
    """A refund for each stored purchase that the file says does not count.

    Those of its lines that were `imported` before may have gone to another user by a merge.
    """
    table = resolved(file.findings, file.findings.undone)
    undone, standing = event_list(table), _about(file.batches(), table)
    stored = _about([overlap.related], table)
    gone = imported & ~truth(pc.is_in(table["user"], pa.array(overlap.users, pa.string())))
    lines, merged = set(map(_line, undone)), set(map(_whoever, compress(undone, gone)))
    moments = set(map(_moment, undone))
    refunds = [event for event in stored if meaning(event.type) == REFUND]
    purchases = [event for event in stored if meaning(event.type) == PURCHASE]
    # One line of an order may be refunded while another with the same item stands.
    kept = set(map(_line, standing + refunds))
    # Purchases with no basket are told apart only by their number.
    surplus = Counter(map(_moment, purchases))
    surplus.subtract(map(_moment, standing + refunds))
    found = []
    for event in purchases:
        if event.basket:
            named = _line(event) in lines or _moment(event) in lines or _whoever(event) in merged
        else:
            named = _moment(event) in moments and surplus[_moment(event)] > 0
        if named and _line(event) not in kept:
            surplus[_moment(event)] -= 1
            found.append(event._replace(type=REFUND, id=None, via=None))
    return event_table(found)


def cancelling(refunds: Any, overlap: Overlap, added: Iterable[Any]) -> Mask:
    """Those of a file's refunds that follow a purchase or name an order, and are not stored yet."""
    first: dict[tuple[str, str], float] = {}
    known = set()
    for event in _about([overlap.related], refunds) + _about(added, refunds):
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
