"""What a user can say about a file. Each field is also a flag and a query parameter."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from freshrank.files.platforms.catalogues import ITEM_PLATFORMS
from freshrank.files.platforms.events import EVENT_PLATFORMS
from freshrank.files.platforms.users import USER_PLATFORMS
from freshrank.models.errors import InvalidInputError

OFF = "none"
Holds = Literal["events", "items", "users"]  # what a file holds
_PLATFORMS = sorted(
    {platform.name for platform in EVENT_PLATFORMS + ITEM_PLATFORMS + USER_PLATFORMS}
)


def _column(holds: str, *, optional: bool = True) -> Any:
    off = f", or '{OFF}'" if optional else ""
    return Field(None, description=f"The column of {holds}: a name or a number from 1{off}.")


class ReadOptions(BaseModel):
    """Overrides for what the reader would otherwise work out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    user_column: str | None = _column("user ids", optional=False)
    item_column: str | None = _column("item ids", optional=False)
    type_column: str | None = _column("event types")
    rating_column: str | None = _column("ratings")
    timestamp_column: str | None = _column("times")
    over_column: str | None = _column("items that lost a comparison")
    id_column: str | None = _column("ids that are unique to each event")
    quantity_column: str | None = _column("quantities, negative for a return")
    value_column: str | None = _column("what each event earned")
    price_column: str | None = _column("prices, which times the quantity give a purchase's value")
    discount_column: str | None = _column("amounts taken off each line's price times quantity")
    status_column: str | None = _column("orders' statuses")
    basket_column: str | None = _column("ids of orders or visits")
    via_column: str | None = _column("ids of the lists that led to events")
    place_column: str | None = _column("items' places in those lists, counted from 1")
    title_column: str | None = _column("titles, in an items file")
    categories_column: str | None = _column("categories, in an items file")
    hidden_column: str | None = _column("hidden marks, in an items file")
    vector_column: str | None = _column("embeddings, in an items file")
    keep_columns: str | None = Field(
        default=None,
        description="In a file of users: personal columns to store too, separated by commas.",
    )
    event_type: str | None = Field(
        default=None, description="The type of rows that give none, such as purchase."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="Whether 01/02/2026 has the day first (dmy) or the month (mdy)."
    )
    encoding: str | None = Field(
        default=None, description="The text encoding, such as cp1251 or shift_jis."
    )
    delimiter: str | None = Field(
        default=None, description="What separates cells, such as ';', '::', tab or space."
    )
    header: Literal["yes", "no"] | None = Field(
        default=None, description="Whether the table starts with a row of column names."
    )
    sheet: str | None = Field(default=None, description="The name of the workbook's sheet to read.")
    member: str | None = Field(default=None, description="The name of the archive's file to read.")
    platform: str | None = Field(
        default=None, description=f"Whose export the file is: {', '.join(_PLATFORMS)}."
    )
    extent: Literal["full", "partial"] | None = Field(
        default=None, description="Whether a shop's export has every product, and so hides others."
    )
    skip_bad_rows: bool = Field(
        default=False, description="Leave bad rows out, instead of refusing the whole file."
    )

    def column(self, field: str) -> str | None:
        """What was asked for as the column of `field`, if anything."""
        return getattr(self, f"{field}_column", None) or None


class CatalogueOptions(ReadOptions):
    """For a catalogue or users that come beside other files, and need not be saved as those are.

    `encoding` applies only if the file is not Unicode, and is valid in that encoding.
    """


def holding(catalogue: bool, users: bool) -> Holds:
    if catalogue and users:
        raise InvalidInputError("users: a file holds either users or a catalogue; give just one")
    return "items" if catalogue else "users" if users else "events"
