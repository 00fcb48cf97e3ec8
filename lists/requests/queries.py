"""A request for a list as a caller writes it, in ids. A `Blueprint` settles its rules."""

from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Field, PlainValidator, WithJsonSchema

from freshrank.lists.requests.cursors import Cursor, CursorText
from freshrank.lists.requests.rules import Caps, Rules
from freshrank.lists.requests.scenarios import Label
from freshrank.store.records.attributes import MAX_NAME_BYTES, Attributes, name_fault, value_fault
from freshrank.store.records.fields import After, Id, Ids, Page, User, refuse
from freshrank.store.records.positions import format_position, parse_position

MAX_CONTEXT_NAMES, MAX_QUERY = 100, 200
MAX_CONTEXT_LIST = 1 << 16  # characters. Each variable that names a list reads all of it.
# The fields that differ from one visitor or product to the next, with their values when not given.
_NO_IDS: dict[str, Any] = dict.fromkeys(("user", "item", "after", "context", "cursor", "q"))
_NO_IDS |= {"recent": [], "exclude": []}
ID_FIELDS = frozenset(_NO_IDS)

Query = TypeVar("Query", bound=After)


def without_ids(query: Query) -> Query:
    """A copy that may be kept, since it names nobody."""
    blank, values = query.model_copy(), query.__dict__
    blank.__dict__.update({name: none for name, none in _NO_IDS.items() if name in values})
    return blank


def _flat(context: Any) -> Any:
    if type(context) is not dict:
        raise ValueError('must be a JSON object, such as {"country": "FR"}')
    if len(context) > MAX_CONTEXT_NAMES:
        raise ValueError(f"holds over {MAX_CONTEXT_NAMES} names")
    for name, value in context.items():
        if fault := name_fault(name) or value_fault(value):
            refuse((name[:MAX_NAME_BYTES],), fault)
        if type(value) is list and sum(map(len, value)) > MAX_CONTEXT_LIST:
            refuse((name,), f"holds over {MAX_CONTEXT_LIST:,} characters in all; shorten it")
    return context


Situation = Annotated[
    Annotated[Attributes, PlainValidator(_flat, json_schema_input_type=Attributes)] | None,
    Field(description="Values for this request alone, of the kinds that attributes have."),
]


def latest(after: str | None, cursors: Iterable[Cursor]) -> str | None:
    """The last of the positions that these name."""
    if not (positions := [cursor.position for cursor in cursors]):
        return after
    return format_position(max(*positions, parse_position(after or "0-0")))


class ListQuery(Rules, Page):
    """What every list of items takes."""

    user: User | None = Field(
        default=None, description="Chooses the variant, and leaves out what this user has seen."
    )
    scenario: Label | None = Field(default=None, description="Take defaults from this scenario.")
    explain: bool = Field(default=False, description="Add each item's `source` and `rules`.")
    context: Situation = None
    cursor: CursorText | None = Field(
        default=None, description="That of the first page, so that later ones fit it."
    )

    def awaited(self) -> str | None:
        """The position that must have been applied here."""
        return self.after if self.cursor is None else latest(self.after, [self.cursor])


class RecommendQuery(ListQuery):
    user: User | None = Field(default=None, description="An unknown user gets the trending list.")
    recent: Ids = Field(
        default_factory=list, description="Items that a visitor just looked at, oldest first."
    )
    candidates: Ids | None = Field(default=None, description="Rank just these items, seen or not.")
    explain: bool = Field(
        default=False, description="Add `because`, `parts`, `source` and `rules` to each item."
    )


class SimilarItemsQuery(ListQuery):
    item: Id


class TogetherQuery(ListQuery):
    item: Ids = Field(min_length=1, description="What is in the basket. Unknown items are ignored.")


def _typed(text: Any) -> str:
    if type(text) is not str:
        raise ValueError("must be text")
    if not text.strip():
        raise ValueError("is empty; give the words to search for")
    if len(text) > MAX_QUERY:
        raise ValueError(f"must be at most {MAX_QUERY} characters")
    return text


_Typed = Annotated[
    str,
    PlainValidator(_typed),
    WithJsonSchema({"type": "string", "minLength": 1, "maxLength": MAX_QUERY}),
]


class SearchQuery(ListQuery):
    user: User | None = Field(
        default=None, description="Their taste orders matches that are alike."
    )
    q: _Typed = Field(description="What the visitor typed. It is never read as syntax.")
    prefix: bool = Field(default=False, description="Take the last word as unfinished.")


class PageQuery(After):
    """What a whole page says once, for all of its shelves."""

    model_config = ConfigDict(strict=True)

    user: User | None = Field(default=None, description="Whom the page is for.")
    recent: Ids = Field(
        default_factory=list, description="Items that a visitor just looked at, oldest first."
    )
    context: Situation = None
    at_most: Caps | None = Field(default=None, description="It counts across all the shelves.")
    distinct: bool = Field(default=True, description="Leave out the earlier shelves' products.")
