"""Text with one basket a line, and no users unless each line starts with one."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import xxhash

from freshrank.files.cells.table import Chunk, Mapping, Table
from freshrank.files.columns.layout import Row
from freshrank.files.columns.names import Fields
from freshrank.files.formats.dialect import FENCE, Dialect
from freshrank.files.formats.grid import PADDING
from freshrank.files.formats.text import Text
from freshrank.files.options import ReadOptions
from freshrank.files.platforms.events import BASKETS
from freshrank.files.report import BadFileError


def refuse_baskets(rows: list[Row], fields: Fields, options: ReadOptions, first: str = "") -> None:
    """For rows under no known header. `first` is what must be done before the usual remedy."""
    chosen = options.user_column or options.header or options.platform
    if BASKETS not in fields.platforms:
        return
    if options.platform == BASKETS.name or (not chosen and _look_like_baskets(rows)):
        raise BadFileError(
            f"has no header, and each line seems to list the items of one basket; {first}"
            "give --platform baskets to read it so, with --user-column 1 if each starts with its "
            "user, or else --platform none"
        )


def _look_like_baskets(rows: list[Row]) -> bool:
    """Whether lines differ in length, and hold the same values in whichever place."""
    lines = [[cell for cell in cells if cell] for _, cells in rows]
    widths = Counter(map(len, lines))
    if len(lines) < 4 or max(widths) < 2:
        return False
    if (
        len(widths) > 4
        and widths.most_common(1)[0][1] < 0.6 * len(lines)
        and any(len(cells) != len(rows[0][1]) for _, cells in rows)
    ):
        return True  # no table has rows of so many lengths
    first, later = {line[0] for line in lines}, {cell for line in lines for cell in line[1:]}
    # Users, items and ratings are all small numbers, so digits need more to go by.
    numbers = any(cell.isdigit() for cell in first)
    if numbers or len(widths) == 1:
        last = {line[-1] for line in lines if len(line) > 2}
        uneven = len(widths) > 3 or (not numbers and len(first & last) > len(first) / 2)
    else:
        uneven = widths.most_common(1)[0][1] < 0.9 * len(lines)
    return uneven and len(first & later) >= len(first) / 3


class Baskets(Table):
    """A basket is named by its content, so that a longer export gives it the same name."""

    def __init__(self, text: Text, dialect: Dialect, first_line: int, *, with_users: bool) -> None:
        self._text, self._dialect, self._with_users = text, dialect, with_users
        self._first_line, self.fraction_read = first_line, text.fraction_read
        self.names = ["user" if with_users else "basket", "item"]

    def chunks(self, mapping: Mapping) -> Iterator[Chunk]:
        met: Counter[str] = Counter()
        for start, block in self._text.line_blocks():
            parsed = self._dialect.rows(self._dialect.unescaped(block), start, final=True)
            lines: list[int] = []
            columns: tuple[list[str], list[str]] = [], []
            for line, cells in parsed.rows:
                items = [item for cell in cells if (item := cell.strip(PADDING))]
                if line < self._first_line or FENCE.fullmatch("".join(items)):
                    continue
                content = xxhash.xxh3_64_hexdigest("\n".join(items).encode())
                met[content] += 1
                basket = f"basket-{content}-{met[content]}"
                owner = items.pop(0) if self._with_users and items else basket
                lines += [line] * len(items)
                columns[0].extend([owner] * len(items))
                columns[1].extend(items)
            arrays = {role: pa.array(columns[at], pa.string()) for role, at in mapping.items()}
            yield Chunk(np.array(lines, np.int64), arrays, parsed.broken)
