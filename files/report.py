"""What reading a file found, and the errors that carry it."""

import json
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, computed_field

from freshrank.models.errors import InvalidInputError

MAX_BAD_ROWS = 20
MAX_LISTED = 12
SAMPLE_ROWS = 5
MAX_SHOWN_CHARACTERS = 80
NO_ROWS = "holds no rows; check the export that made it"


def shorten(text: str) -> str:
    return text if len(text) <= MAX_SHOWN_CHARACTERS else text[: MAX_SHOWN_CHARACTERS - 1] + "…"


def printable(text: str) -> str:
    """Text from a file, made safe for one line of a terminal."""
    return shorten(text if text.isprintable() else repr(text))


def listing(texts: list[str]) -> str:
    more = f" and {len(texts) - MAX_LISTED:,} more" if len(texts) > MAX_LISTED else ""
    return ", ".join(map(printable, texts[:MAX_LISTED])) + more


class BadRow(BaseModel):
    """A row's first fault. `column` is empty where the row as a whole is at fault."""

    line: int
    column: str
    value: str
    cause: str

    def __str__(self) -> str:
        column = f", column {printable(self.column)}" if self.column else ""
        return f"line {self.line}{column}: {self.value!r} {self.cause}"


class Report(BaseModel):
    """How a file was read, and what became of its rows."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=True)

    format: str = ""
    encoding: str | None = None
    kind: str = Field("", description="What the file was taken for.")
    platform: str = Field("", description="The same, as the `platform` option would say it.")
    columns: dict[str, str] = Field({}, description="The column that each field was read from.")
    fallbacks: dict[str, list[str]] = Field({}, description="Those used where that one is empty.")
    attributes: dict[str, str] = Field({}, description="Other columns, by their attribute's name.")
    rows: int = 0
    no_user: int = 0
    returns: int = 0
    left_out: dict[str, int] = Field({}, description="Other rows that were skipped, by reason.")
    bad: int = 0
    bad_rows: list[BadRow] = []
    unknown_types: dict[str, int] = {}
    notes: list[str] = []
    sample: list[dict[str, Any]] = Field([], description="The first rows, as they would be stored.")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def skipped(self) -> int:
        return self.no_user + self.returns + sum(self.left_out.values()) + self.bad

    def leave_out(self, reason: str, rows: int) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + rows

    def sample_lines(self) -> list[str]:
        return [json.dumps(row, ensure_ascii=False) for row in self.sample]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def lines(self) -> list[str]:
        """The report as plain text. It quotes the file, so print it without markup."""
        lines = []
        if self.format:
            lines.append(f"Format: {self.format}" + (f", {self.encoding}" if self.encoding else ""))
        if self.kind:
            lines.append(f"Taken for: {self.kind}")
        if self.columns:
            pairs = (
                f"{field} = "
                + " or else ".join(map(printable, [name, *self.fallbacks.get(field, ())]))
                for field, name in self.columns.items()
            )
            lines.append(f"Columns: {', '.join(pairs)}")
        if self.attributes:
            named = [a if a == name else f"{a} = {name}" for a, name in self.attributes.items()]
            lines.append(f"Other columns, as attributes: {listing(named)}")
        reasons = {"with no user": self.no_user, "returned": self.returns}
        reasons |= self.left_out | {"bad": self.bad}
        why = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
        lines.append(f"Rows: {self.rows:,} good, {self.skipped:,} skipped" + (why and f" ({why})"))
        lines += [f"  {row}" for row in self.bad_rows]
        if self.bad > len(self.bad_rows):
            lines.append(f"  and {self.bad - len(self.bad_rows):,} more")
        if self.unknown_types:
            common = sorted(self.unknown_types.items(), key=lambda pair: -pair[1])
            kinds = listing([f"{kind} ({count:,})" for kind, count in common])
            lines.append(f"Unknown types, weighed like view unless the settings name them: {kinds}")
        return lines + [f"Note: {note}" for note in self.notes]


class BadFileError(InvalidInputError):
    """A file that cannot be used as it is. `report` holds what was learnt before that was clear."""

    def __init__(self, message: str, report: Report | None = None) -> None:
        super().__init__(message)
        self.report = report or Report()


class FileTooLargeError(InvalidInputError):
    """A file that unpacks to more than is allowed."""
