"""An evaluation's figures, with their confidence intervals."""

import math
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from rich import box
from rich.table import Table

from freshrank.models.arrays import F64, I32, I64
from freshrank.workers.evaluation.report import MEASURES, render
from freshrank.workers.evaluation.shelves import Figures
from freshrank.workers.trainer.tuning.replay import CUTOFF, ndcg
from freshrank.workers.trainer.tuning.training import Outcome

DEPTH = 100
_Z95 = 1.96
_HISTORY_EDGES = (0, 1, 3, 6, 11, 31, 101, math.inf)
_CUTOFFS = (1, 2, 3, 5, 10, 20, 30, 50, 100)
_PERIODS = 10


def interval(values: F64, users: I32, lowest: float = 0.0) -> list[float]:
    """A 95% interval for a mean. One user's events are alike, so users are the sampled units."""
    mean, count = float(values.mean()), len(np.unique(users))
    if count < 2:
        return [lowest, 1.0]
    squares = np.square(np.bincount(users, values - mean)).sum() * count / (count - 1)
    # Where all values are equal, such as with no hit at all, the rule of three stands in.
    half = _Z95 * math.sqrt(squares) / len(values) or 3 / len(values)
    return [max(mean - half, lowest), min(mean + half, 1.0)]


@dataclass(frozen=True)
class Row:
    """One contender."""

    LABELS: ClassVar[dict[str, str]] = {
        "popular": "Popular",
        "trending": "Trending",
        "eals_frozen": "eALS, frozen",
        "eals_online": "eALS, online",
        "item_knn": "Item-kNN, tuned",
        "walk": "The walk alone",
        "freshrank": "Freshrank",
    }

    name: str
    ranks: I32  # of each ranked event's item
    shown: I64  # how often each item was in a top ten

    def coverage(self, items: int) -> tuple[float, list[float]]:
        """The share of `items` ever in a top ten. Taking each count as Poisson gives its spread."""
        share, absent = int(np.sum(self.shown > 0)) / items, np.exp(-self.shown.astype(np.float64))
        half = _Z95 * math.sqrt(np.sum(absent * (1 - absent))) / items
        return share, [max(share - half, 0.0), min(share + half, 1.0)]


@dataclass(frozen=True)
class Evaluation:
    """What the online protocol measured on one log. Freshrank's row is the last."""

    events: int
    trained: int
    users: int
    items: int  # with those that only the catalogue has, which no baseline knows
    ranked_users: I32  # each ranked event's user
    histories: I64  # and how many events that user had by then
    rows: list[Row]
    outcome: Outcome
    shelves: list[Figures]

    def _history_groups(self) -> dict[str, Any]:
        groups = {}
        for low, high in pairwise(_HISTORY_EDGES):
            end = "+" if high == math.inf else f"–{high - 1}" if high > low + 1 else ""
            if (chosen := (self.histories >= low) & (self.histories < high)).any():
                groups[f"{low}{end}"] = chosen
        return groups

    def _figures(self, row: Row) -> dict[str, Any]:
        gains = ndcg(row.ranks)
        hr10, hr100 = (np.where(row.ranks < k, 1.0, 0.0) for k in (CUTOFF, DEPTH))
        series = {"ndcg10": gains, "hr10": hr10, "hr100": hr100}
        coverage, spread = row.coverage(self.items)
        intervals = {name: interval(values, self.ranked_users) for name, values in series.items()}
        return {
            "name": row.name,
            "label": Row.LABELS[row.name],
            **{name: float(values.mean()) for name, values in series.items()},
            "coverage": coverage,
            "intervals": intervals | {"coverage": spread},
            "ndcg10_by_history": [float(gains[g].mean()) for g in self._history_groups().values()],
            "ndcg10_by_period": [float(part.mean()) for part in np.array_split(gains, _PERIODS)],
            "hit_rate_by_cutoff": [float(np.mean(row.ranks < k)) for k in _CUTOFFS],
        }

    def summary(self) -> str:
        """One sentence that sets Freshrank beside the best baseline, event by event."""
        *baselines, ours = self.rows
        best = max(baselines, key=lambda row: ndcg(row.ranks).sum())
        lead = ndcg(ours.ranks) - ndcg(best.ranks)
        low, high = interval(lead, self.ranked_users, lowest=-1.0)
        verb = "beats" if low > 0 else "loses to" if high < 0 else "cannot be told apart from"
        return (
            f"Freshrank {verb} the best baseline ({Row.LABELS[best.name]}): the difference in "
            f"NDCG@10 is {lead.mean():+.4f} (95% interval {low:+.4f} to {high:+.4f})."
        )

    def to_json(self) -> dict[str, Any]:
        groups = self._history_groups().items()
        return {
            "events": self.events,
            "users": self.users,
            "items": self.items,
            "trained": self.trained,
            "replayed": self.events - self.trained,
            "ranked": len(self.ranked_users),
            "summary": self.summary(),
            "rows": [self._figures(row) for row in self.rows],
            "histories": [{"length": name, "events": int(g.sum())} for name, g in groups],
            "cutoffs": list(_CUTOFFS),
            "settings": asdict(self.outcome.model.recipe),
            "reranked": "next" in self.outcome.model.rerankers,
            "shelves": [shelf._asdict() for shelf in self.shelves],
            "rejection": self.outcome.rejection,
        }

    def table(self) -> Table:
        """The figures for a terminal of 80 columns, each above its interval."""
        title = f"{self.trained:,} events to train on, {self.events - self.trained:,} replayed"
        table = Table("", title=title, caption=self.summary(), box=box.SIMPLE_HEAD, pad_edge=False)
        for heading in MEASURES.values():
            table.add_column(heading, justify="right", no_wrap=True)
        for row in self.to_json()["rows"]:
            cells = (
                "{:.4f}\n[dim]{:.3f}–{:.3f}[/]".format(row[name], *row["intervals"][name])
                for name in MEASURES
            )
            table.add_row(row["label"], *cells, style="bold" if row["name"] == "freshrank" else "")
        return table

    def shelf_table(self) -> Table:
        table = Table("Other lists", "Cases", "", "", box=box.SIMPLE_HEAD, pad_edge=False)
        for shelf in self.shelves:
            recalls = (f"{recall:.4f}" for recall in shelf.recalls.values())
            cells = "\n".join(shelf.recalls), "\n".join(recalls)
            table.add_row(
                f"{shelf.label}\n{shelf.figure}", f"{shelf.cases:,}", *cells, end_section=True
            )
        return table

    def html(self, title: str) -> str:
        """One self-contained page."""
        return render(title, self.to_json())
