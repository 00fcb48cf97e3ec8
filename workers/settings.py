"""The settings of the updater and the trainer."""

from dataclasses import fields
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, field_validator

from freshrank.models.online.recipe import Recipe
from freshrank.store.records.vocabulary import DISLIKE, KNOWN_TYPES, PREFER, TypeTable


class EventType(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    weight: float = Field(1.0, ge=0, le=1000)
    level: int = Field(1, ge=0, le=1000)


class WorkerSettings(BaseModel):
    event_types: dict[str, EventType] = Field(
        {},
        description='Weights and levels of event types, as JSON: {"share": {"weight": 3, '
        '"level": 2}}. They apply to past events too.',
    )
    snapshot_interval_s: float = Field(
        300, gt=0, description="How often to take a snapshot, if anything has changed."
    )
    snapshot_events: int = Field(
        200_000,
        ge=1,
        description="Also take one after this many events, or a quarter of history if more.",
    )
    retrain_interval_s: float = Field(
        3600, ge=0, description="How often to retrain, if anything has changed. 0: never."
    )
    retrain_growth: float = Field(
        0.2, ge=0, description="Retrain when history has grown by this share. 0: never."
    )
    keep_models: int = Field(5, ge=1, description="How many models to keep for rollback.")
    stuck_after_s: float = Field(
        30,
        ge=2,
        description="Restart an updater or a trainer that gives no sign of life for this long.",
    )
    threads: int | None = Field(
        None,
        ge=1,
        description="Threads for training and model switches. Without it, the CPU limit, less one "
        "while serving.",
    )
    dask_scheduler: str | None = Field(
        None, description="Train on the Dask cluster at this address (needs the dask extra)."
    )
    rerank: bool = Field(True, description="Let the second-stage reranker go live where it wins.")

    # One for each field of a Recipe. Those that are not set are tuned.
    rank: int | None = Field(None, ge=1, le=512, description="Factors for interest.")
    iterations: int | None = Field(None, ge=1, description="Iterations of eALS.")
    reg: float | None = Field(None, gt=0, description="eALS's regularisation, λ.")
    reg_power: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Scales λ by a row's number of entries to this power; 0 if only `reg` is set.",
    )
    missing_weight: float | None = Field(
        None, gt=0, description="The mean weight of a pair with no event: c0 ÷ items."
    )
    alpha: float | None = Field(
        None, ge=0, le=2, description="How much more that weight is for popular items."
    )
    new_weight: float | None = Field(None, gt=0, description="The boost of events since training.")
    taste_rank: int | None = Field(None, ge=1, le=512, description="Factors for taste.")
    taste_iterations: int | None = Field(None, ge=1, description="Iterations of Primal-CR++.")
    taste_reg: float | None = Field(None, gt=0, description="Primal-CR++'s regularisation.")
    taste_weight: float | None = Field(None, ge=0, description="The weight of taste, β.")
    recent_weight: float | None = Field(None, ge=0, description="The weight of recent items, γ.")
    dislike_weight: float | None = Field(None, ge=0, description="The weight of dislikes, η.")
    trend_weight: float | None = Field(None, ge=0, description="The weight of the trend, δ.")
    recent_decay: float | None = Field(
        None, ge=0, le=1, description="What a recent item keeps when another follows it."
    )
    trend_span: float | None = Field(
        None, gt=0, description="The trend's time constant, as a share of history."
    )

    @field_validator("event_types")
    @classmethod
    def _keep_meanings(cls, types: dict[str, EventType]) -> dict[str, EventType]:
        if DISLIKE in types or PREFER in types:
            raise ValueError(f"'{DISLIKE}' and '{PREFER}' take no weight or level")
        return types

    def types(self) -> TypeTable:
        """Each type's weight and level. What is not given of a known type stays."""
        table = dict(KNOWN_TYPES)
        for name, kind in self.event_types.items():
            known = dict(zip(("weight", "level"), table.get(name, ()), strict=False))
            kind = EventType.model_validate(known | kind.model_dump(exclude_unset=True))
            table[name] = kind.weight, kind.level
        return table

    def fixed(self) -> dict[str, Any]:
        """What tuning must leave as it is."""
        given = {field.name: getattr(self, field.name, None) for field in fields(Recipe)}
        fixed = {name: value for name, value in given.items() if value is not None}
        return fixed if self.rerank else fixed | {"rerank": False}
