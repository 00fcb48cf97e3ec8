"""Live state: every table that answers a request, laid out in one `Memory`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from models.live import tables as t
from models.live.lanes import LANES
from models.live.recipe import Recipe
from models.live.rerank import FEATURES
from store.ids import Ids
from store.memory import Memory, Table

ID_TABLES = ("user_ids", "item_ids", "type_ids", "category_ids")

# State.progress
POSITION, UNITS, OLDEST, TITLE_BYTES, CATEGORY_SLOTS = range(5)


@dataclass(frozen=True)
class About:
    """What stays the same for the life of a state."""

    model: int | None = None
    recipe: dict[str, Any] = field(default_factory=lambda: asdict(Recipe()))
    rank: int = 0
    taste_rank: int = 0
    rating_rank: int = 0
    centres: int = 0
    rating_scale: dict[str, Any] | None = None
    built_at: int = 0  # the log position of the history that it was built from


def tables_of(fields: Mapping[str, Any]) -> dict[str, Table]:
    about = About(**fields)
    rank, taste_rank = about.rank, about.taste_rank
    tables = {
        "progress": Table(np.int64),
        "counters": Table(np.int64),
        "dials": Table(t.DIALS),
        "events": Table(t.EVENT),
        "users": Table(t.USER),
        "items": Table(t.ITEM),
        "types": Table(t.TYPE),
        "categories": Table(np.int32),
        "titles": Table(np.uint8),
        "user_factors": Table(np.float32, (rank,)),
        "item_factors": Table(np.float32, (rank,)),
        "grams": Table(np.float64, (rank, rank)),
        "taste_users": Table(np.float32, (taste_rank,)),
        "taste_items": Table(np.float32, (taste_rank,)),
        "rating_items": Table(np.float32, (about.rating_rank,)),
        "codes": Table(np.uint8, (-(-rank // 4), LANES, 4)),
        "taste_codes": Table(np.uint8, (-(-taste_rank // 4), LANES, 4)),
        "sizes": Table(np.float32, (4, LANES)),
        "changed": Table(np.int32),
        "centres": Table(np.float32, (about.centres,)),
        "scaling": Table(np.float32, (len(FEATURES),)),
    }
    for name in ID_TABLES:
        tables |= Ids.tables(name)
    return tables


def rows_for(users: int, items: int, events: int) -> dict[str, int]:
    """The rows that the growing tables need."""
    return {
        "events": events,
        **dict.fromkeys(("users", "user_factors", "taste_users"), users),
        **dict.fromkeys(("items", "item_factors", "taste_items", "rating_items"), items),
        **dict.fromkeys(("codes", "taste_codes", "sizes"), -(-items // LANES)),
    }


class State:
    """Views of a `Memory`, grouped as kernels take them. They are made anew when it moves."""

    def __init__(self, memory: Memory, folders: Sequence[Path] = ()) -> None:
        self.about = About(**memory.about)
        self._folders = folders
        self._bind(memory)

    @classmethod
    def allocate(
        cls, about: About, rows: Mapping[str, int], folders: Sequence[Path] = ()
    ) -> "State":
        """Zeroed tables with at least these rows."""
        least = {"progress": 8, "counters": t.COUNTERS, "dials": 1, "grams": 2, "scaling": 2}
        least |= {"changed": t.CHANGE_RING, "centres": len(FEATURES) + 1}
        for name in ID_TABLES:
            least |= Ids.rows(name)
        fields = asdict(about)
        return cls(Memory.create(tables_of(fields), {**least, **rows}, fields, folders), folders)

    def _bind(self, memory: Memory) -> None:
        self.memory = memory
        a = memory.arrays
        self.progress, self.titles = a["progress"], a["titles"]
        self.ledger = t.Ledger(*(a[name] for name in t.Ledger._fields))
        self.factors = t.Factors(
            a["user_factors"],
            a["item_factors"],
            a["grams"][0],
            a["grams"][1],
            *(a[name] for name in t.Factors._fields[4:]),
        )
        count = len(FEATURES)
        self.reranker = t.Reranker(a["centres"][:count], a["centres"][count], a["scaling"][:2])
        self.rating_items = a["rating_items"]
        self.user_ids, self.item_ids, self.type_ids, self.category_ids = (
            Ids(name, a) for name in ID_TABLES
        )

    def reserve(self, rows: Mapping[str, int]) -> None:
        """Make room for these rows, moving to a larger file if need be."""
        if not self.memory.reserve(rows):
            outgrown = self.memory
            self._bind(outgrown.moved(rows, self._folders))
            outgrown.discard()

    def count(self, counter: int) -> int:
        return int(self.ledger.counters[counter])

    @property
    def events(self) -> int:
        return self.count(t.EVENTS) - self.count(t.REMOVED)

    @property
    def position(self) -> int:
        """Everything in the log up to here has been applied."""
        return int(self.progress[POSITION])

    def set_dials(self, recipe: Recipe) -> None:
        """Use this recipe's blend and online settings."""
        for name in t.RECIPE_DIALS:
            self.ledger.dials[name][0] = getattr(recipe, name)

    def user_row(self, user: str) -> int:
        """The row of a user who has events, or NONE."""
        row = self.user_ids.find_one(user)
        known = 0 <= row < self.ledger.counters[t.USERS] and self.ledger.users["count"][row]
        return row if known else t.NONE
