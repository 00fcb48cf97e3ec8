"""The settings of one model: how it is fitted, how it learns online, and how heads are blended."""

from dataclasses import dataclass

from freshrank.models.arrays import F32

BLEND_WEIGHTS = ("trend_weight", "recent_weight", "taste_weight", "dislike_weight")


@dataclass(frozen=True)
class Recipe:
    """What tuning chooses. The defaults are safe on a history too small to tune on."""

    # Interest (eALS). A row with n entries has λ = reg × (1 + n)^reg_power.
    rank: int = 64
    iterations: int = 10
    reg: float = 0.5
    reg_power: float = 0.0
    missing_weight: float = 0.1  # c0 ÷ items: the mean weight of a pair with no event
    alpha: float = 0.2
    new_weight: float = 2.0  # w_new: the boost of a pair with an event since training

    # Taste (Primal-CR++). It is fitted only where the history has pairs.
    taste_rank: int = 32
    taste_iterations: int = 8
    taste_reg: float = 10.0

    # The blend: β, γ, η and δ.
    taste_weight: float = 0.2
    recent_weight: float = 0.5
    dislike_weight: float = 0.5
    trend_weight: float = 0.2
    recent_decay: float = 0.6  # what an item keeps of its share when another follows it
    trend_span: float = 0.05  # the trend fades over the time that this share of history took


@dataclass(frozen=True)
class Reranker:
    """A second stage: which candidates it takes, and what each is worth.

    value(x) = weights·x + Σⱼ coefficientⱼ exp(−|z(x) − centreⱼ|²), where z takes each feature
    from its `knots` to their `levels`, by straight lines between them and flat beyond them.
    """

    quotas: dict[str, int]  # by the name of the source
    features: tuple[str, ...]
    weights: F32
    knots: F32  # a row for each feature
    levels: F32
    centres: F32  # a row for each centre
    coefficients: F32
