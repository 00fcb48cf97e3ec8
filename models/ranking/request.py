"""The one request for a list. Serving, replay, live quality and explanations all build it."""

from collections import namedtuple
from enum import IntEnum
from types import FunctionType
from typing import Any, TypeVar, cast, dataclass_transform

import numpy as np

from freshrank.models.arrays import I32, U8
from freshrank.models.online.tables import NONE

Class = TypeVar("Class", bound=type)

NO_ROWS = np.zeros(0, np.int32)
NO_MASK = np.zeros(0, np.uint8)


@dataclass_transform(kw_only_default=True, frozen_default=True)
def _keyword_tuple(declared: Class) -> Class:
    """A named tuple, which kernels can take, that is built by keywords alone."""
    names = list(declared.__annotations__)
    defaults = [getattr(declared, name) for name in names]
    base: Any = namedtuple(declared.__name__, names, defaults=defaults)  # type: ignore[misc]

    # Its own constructor with every field made keyword-only, since a wrapper would cost as much.
    code = base.__new__.__code__.replace(co_argcount=1, co_kwonlyargcount=len(names))
    new = FunctionType(code, base.__new__.__globals__)
    new.__kwdefaults__ = dict(zip(names, defaults, strict=True))
    about = {"__module__": declared.__module__, "__doc__": declared.__doc__, "__slots__": ()}
    return cast(Class, type(declared.__name__, (base,), about | {"__new__": new}))


class Kind(IntEnum):
    """What a list is of. For SIMILAR and TOGETHER, `recent` holds the items that it is about."""

    PERSONAL, SIMILAR, TOGETHER, TRENDING = range(4)


@_keyword_tuple
class Request:
    """Ids are rows here, and every row is known. With no user and no items, it asks what trends."""

    kind: int = Kind.PERSONAL.value
    user: int = NONE
    recent: I32 = NO_ROWS  # items just looked at, oldest first
    include_seen: bool = False
    seen_types: U8 = NO_MASK  # if given, only the types that are 1 here make an item seen
    only_seen: bool = False  # list nothing but the user's own items
    exclude: I32 = NO_ROWS
    categories: I32 = NO_ROWS  # sorted; keep the items that are in any of them
    candidates: I32 = NO_ROWS  # distinct; rank these alone, seen or not
    allowed: U8 = NO_MASK  # if given, a bit for each item that may be listed, lowest bit first
    reranked: bool = True  # False asks for the first stage's order
    k: int = 10
    offset: int = 0


def changed(request: Request, **fields: Any) -> Request:
    other: Request = request._replace(**fields)  # type: ignore[attr-defined]
    return other
