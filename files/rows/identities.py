"""Who a row is about, and which item: guests, visitors who log in, and items with no SKU."""

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells import shaping
from freshrank.files.cells.table import ELSE, Chunk, present, truth
from freshrank.files.checked import Findings
from freshrank.files.columns.lines import PLACE
from freshrank.files.columns.names import word
from freshrank.files.columns.reading import Reading
from freshrank.files.report import Report, printable
from freshrank.store.records.tracking import product_event_id


class Identities:
    """Leaves a chunk with one column for each field."""

    def __init__(
        self, names: list[str], reading: Reading, max_id_bytes: int, findings: Findings
    ) -> None:
        self._platform, self._findings = reading.platform, findings
        self._max_id_bytes = max_id_bytes
        self._columns = {role: names[position] for role, position in reading.mapping.items()}
        self._zero_is_guest = False
        self._guests = 0
        self._fallen_back: dict[str, int] = {}

    def settle(self, chunk: Chunk) -> None:
        platform = self._platform
        if platform.sparse:
            shaping.clear_blanks(chunk, ("user", "visitor", "item", "basket"), platform.blanks)
            for role in {"user", "visitor"} & chunk.cells.keys():
                if "email" in word(self._columns[role]):
                    chunk.cells[role] = pc.utf8_lower(chunk.cells[role])
        self._count_fallbacks(chunk)
        shaping.fall_back(chunk)
        if "visitor" in chunk.cells:
            self._visitors(chunk)
        if platform.tracked and PLACE in chunk.cells:
            pairs = zip(chunk.text("id").to_pylist(), chunk.cells[PLACE].to_pylist(), strict=True)
            ids = [message and product_event_id(message, place) for message, place in pairs]
            chunk.cells["id"] = pa.array(ids, pa.string())

    def _count_fallbacks(self, chunk: Chunk) -> None:
        wanting = ~present(chunk.get("item"))
        for role in shaping.chain(chunk, "item"):
            used = present(chunk.cells[role]) & (wanting if ELSE in role else True)
            wanting &= ~used
            if ELSE in role and used.any() and not self._platform.tracked:
                self._fallen_back[role] = self._fallen_back.get(role, 0) + int(used.sum())
            if self._platform.titled and word(self._columns[role]).endswith("name"):
                self._findings.named.update(pc.unique(chunk.text(role).filter(used)).to_pylist())

    def _visitors(self, chunk: Chunk) -> None:
        shaping.clear_blanks(chunk, ("user", "visitor"), ())
        user, visitor = chunk.cells["user"], chunk.cells["visitor"]
        if self._platform.orders:
            zero = truth(pc.equal(user, "0"))
            # Many shops give all guests the number 0. A real customer has one address.
            self._zero_is_guest |= pc.count_distinct(visitor.filter(zero)).as_py() > 1
            user = pc.if_else(zero, None, user) if self._zero_is_guest else user
        both = truth(pc.not_equal(user, visitor))
        both &= truth(pc.less_equal(pc.binary_length(user), self._max_id_bytes))
        pairs = zip(visitor.filter(both).to_pylist(), user.filter(both).to_pylist(), strict=True)
        for known_as, who in dict.fromkeys(pairs):
            self._findings.users.setdefault(known_as, who)
        self._guests += int((~present(user) & present(visitor)).sum())
        chunk.cells["user"] = pc.coalesce(user, visitor)

    def finish(self, report: Report) -> None:
        users = self._findings.users
        for user in users.keys() & users.values():
            del users[user]  # a user in their own right, whatever else that id is
        if self._guests:
            user, visitor = (printable(self._columns[role]) for role in ("user", "visitor"))
            report.note(
                f"{self._guests:,} rows with no {user} go by {visitor}, "
                "or by the user that another row ties it to."
            )
        for role, rows in self._fallen_back.items():
            first, used = printable(self._columns["item"]), printable(self._columns[role])
            report.note(f"{rows:,} rows have no {first}, so their item is their {used}.")
