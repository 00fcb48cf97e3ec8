"""Scenarios as they are stored."""

from collections.abc import Mapping

import msgspec


class StoredScenario(msgspec.Struct, frozen=True):
    body: str  # JSON
    position: int  # of its last change


def changed(
    scenarios: Mapping[str, StoredScenario], changes: Mapping[str, StoredScenario | None]
) -> dict[str, StoredScenario]:
    """The scenarios after these changes, in which None deletes."""
    return {name: found for name, found in {**scenarios, **changes}.items() if found}
