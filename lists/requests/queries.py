"""A request for a list as a caller writes it, in ids. `page` turns it into a `Shelf`."""

from pydantic import Field

from freshrank.lists.requests.rules import Rules
from freshrank.lists.requests.scenarios import Label
from freshrank.store.records.fields import Id, Ids, Page, User


class ListQuery(Rules, Page):
    """What every list of items takes."""

    user: User | None = Field(
        default=None, description="Chooses the variant, and leaves out what this user has seen."
    )
    scenario: Label | None = Field(default=None, description="Take defaults from this scenario.")
    explain: bool = Field(default=False, description="Add each item's `source` and `rules`.")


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
