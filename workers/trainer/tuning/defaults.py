"""Settings that suit a history's size, and the limits that tuning keeps to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from freshrank.models.errors import InvalidInputError
from freshrank.models.online.recipe import BLEND_WEIGHTS, Recipe
from freshrank.store.live.write.build import Builder
from freshrank.workers.trainer.interactions import Interactions
from freshrank.workers.trainer.tuning.corpus import Corpus

RERANK = "rerank"
# A trend this long is popularity.
FLAT_TREND = 3.0

_RANGES = {
    "missing_weight": (0.003, 0.8),
    "alpha": (0.0, 0.8),
    "new_weight": (1.0, 16.0),
    "taste_weight": (0.005, 30.0),
    "recent_weight": (0.05, 30.0),
    "dislike_weight": (0.15, 30.0),
    "trend_weight": (0.02, 30.0),
}
# The least that γ may be beside δ, η beside the largest of γ, δ and σ,
# and β where users sent pairs.
_RECENT_PER_TREND = 0.3
_DISLIKE_SHARE = 0.3
_PREFER_FLOOR = 0.25
_LOWEST_RANK = 16
# λ grows with a row's entries, so one value suits both the light rows and the heavy ones.
_REG_SHARE, _REG_POWER = 0.7, 0.25
_NO_PAIRS_REG = 1.0


def typical_length(interactions: Interactions) -> float:
    """The mean of the lengths of a typical row and column of the interest matrix.

    Noise alone gives singular values of about this size, and λ removes those below itself. No
    matrix has a smaller largest singular value, so a λ under it never empties the model.
    """
    if not (entries := int(interactions.entries.sum())):
        return 1.0
    sides = interactions.active_users, np.count_nonzero(interactions.entries)
    return sum(math.sqrt(entries / side) for side in sides) / 2


@dataclass(frozen=True)
class Scale:
    """The natural scale of each λ on one history."""

    reg: float
    taste_reg: float

    @classmethod
    def of(cls, source: Builder | Interactions) -> "Scale":
        whole = Interactions.of(source)
        taste_reg = whole.default_taste_reg() if whole.has_pairs else _NO_PAIRS_REG
        return cls(typical_length(whole), taste_reg)

    def reg_at(self, power: float) -> float:
        """The `reg` that gives a typical row this λ, under that `reg_power`."""
        return float(self.reg / (1 + self.reg**2) ** power)

    def carry(self, recipe: Recipe, target: "Scale") -> Recipe:
        """The recipe that is to `target`'s history what this one is to ours."""
        return replace(
            recipe,
            reg=recipe.reg * (target.reg_at(recipe.reg_power) / self.reg_at(recipe.reg_power)),
            taste_reg=recipe.taste_reg * (target.taste_reg / self.taste_reg),
        )

    def admit(self, recipe: Recipe) -> Recipe:
        """An earlier recipe, with a new taste λ if it was chosen before there were any pairs."""
        if recipe.taste_reg == _NO_PAIRS_REG:
            return replace(recipe, taste_reg=self.taste_reg)
        return recipe


@dataclass(frozen=True)
class Limits:
    """What tuning may not change: the user's settings, and the floors under promised behaviour."""

    fixed: dict[str, Any]
    has_preferences: bool

    @classmethod
    def of(cls, corpus: Corpus, fixed: Mapping[str, float | int]) -> "Limits":
        kinds: dict[str, Any] = {field.name: field.type for field in fields(Recipe)}
        if unknown := sorted(set(fixed) - {*kinds, RERANK}):
            raise InvalidInputError(f"{unknown[0]} is no model setting; use {', '.join(kinds)}")
        settings = {name: kinds[name](value) for name, value in fixed.items() if name != RERANK}
        if "reg" in settings:  # it is then every row's λ
            settings.setdefault("reg_power", 0.0)
        if corpus.is_artificial:
            settings.setdefault("trend_span", FLAT_TREND)
        return cls(settings, corpus.has_preferences)

    @property
    def blend_is_free(self) -> bool:
        return self.fixed.keys().isdisjoint(BLEND_WEIGHTS)

    def apply(self, recipe: Recipe) -> Recipe:
        values = vars(recipe).copy()
        for name, (low, high) in _RANGES.items():
            values[name] = min(max(values[name], low), high)
        values |= self.fixed

        def at_least(name: str, floor: float) -> None:
            values[name] = self.fixed.get(name, max(values[name], floor))

        at_least("recent_weight", _RECENT_PER_TREND * values["trend_weight"])
        strongest = max(values["recent_weight"], values["trend_weight"], values["sequence_weight"])
        at_least("dislike_weight", _DISLIKE_SHARE * strongest)
        if self.has_preferences:
            at_least("taste_weight", max(_PREFER_FLOOR, _PREFER_FLOOR * strongest))
        return Recipe(**values)


def default_recipe(source: Builder | Interactions, scale: Scale) -> Recipe:
    """Where tuning starts. A rank near the matrix's own would learn the events by heart."""
    smaller_side = min(Interactions.of(source).shape)
    rank = min(max(1 << (smaller_side // 4).bit_length(), _LOWEST_RANK), Recipe.rank)
    return Recipe(
        rank=rank,
        reg=_REG_SHARE * scale.reg_at(_REG_POWER),
        reg_power=_REG_POWER,
        new_weight=1.0,
        taste_rank=min(rank, Recipe.taste_rank),
        taste_reg=scale.taste_reg,
        recent_weight=1.0,
    )
