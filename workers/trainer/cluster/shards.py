"""A history's shards on Dask workers. Each reads history for itself, and keeps its own users.

If one is lost, it alone is read again, from history as it is by then, and taken through the stages
that the others have been through.
"""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, TypeVar

from freshrank.models.errors import DamagedError
from freshrank.models.shards import ShardLostError
from freshrank.store.archive.history import History, read_history
from freshrank.store.archive.objects import StoreError, WrongStoreError
from freshrank.store.archive.pieces import Piece
from freshrank.store.records.texts import Texts
from freshrank.store.records.vocabulary import TypeTable
from freshrank.workers.trainer.cluster import ClusterError
from freshrank.workers.trainer.cluster.actors import ATTEMPTS, Actor, Desk, call_all, usable_workers
from freshrank.workers.trainer.cluster.fits import ShardedInteractions
from freshrank.workers.trainer.interactions import Interactions
from freshrank.workers.trainer.reading.shard import Shard, owners

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Call = tuple[Any, ...]  # a function of a `Desk`, and its other arguments

# A smaller shard would say too little about the history's order and pace.
LEAST_EVENTS_A_SHARD = 50_000


def _unreadable(error: Exception) -> ClusterError:
    return ClusterError(
        f"a worker cannot read history ({error}); "
        "give each the store's folder at the same path, or AWS's variables"
    )


def _open(desk: Desk, number: int, types: TypeTable) -> None:
    desk.shard = Shard(number, types)


def _add(desk: Desk, piece: Piece, shards: int) -> None:
    desk.shard.add(table := piece.table(), owners(table, shards))


def _of_shard(desk: Desk, method: Callable[..., Result], *arguments: Any) -> Result:
    return method(desk.shard, *arguments)


def _quietly(desk: Desk, function: Callable[..., Any], *arguments: Any) -> None:
    function(desk, *arguments)


class DaskShards:
    """There is one for each worker that is there at the start."""

    def __init__(
        self, client: Any, history: History, types: TypeTable, tick: Callable[[], None]
    ) -> None:
        self._client, self._database, self._types = client, history.database, types
        self._actors: dict[int, Actor] = {}
        self._stages: dict[object, Call] = {}
        self._losses, self._tick = Counter[int](), tick
        most = 1 + history.most_events // LEAST_EVENTS_A_SHARD
        self._numbers = range(min(len(usable_workers(client)), most))
        self._read(self._numbers, history)
        self._restore()

    def _call(self, calls: dict[int, Call]) -> dict[int, Any]:
        """Call those of these shards that are still there. One that fails is lost."""
        held = {n: (self._actors[n], *call) for n, call in calls.items() if n in self._actors}
        answers, errors = call_all(held)
        for number, error in errors.items():
            if isinstance(error, DamagedError):
                raise error
            del self._actors[number]
            self._losses[number] += 1
            cause = repr(error)[:300]
            is_last = self._losses[number] >= ATTEMPTS
            if isinstance(error, StoreError) and (is_last or isinstance(error, WrongStoreError)):
                raise _unreadable(error)
            if is_last:
                raise ClusterError(f"a shard was lost {ATTEMPTS} times, last with {cause}")
            log.warning("Dask lost shard %d, which is read again: %s", number, cause)
        return answers

    def _place(self, numbers: Iterable[int]) -> None:
        workers = usable_workers(self._client)
        for number in numbers:
            self._actors.pop(number, None)
            taken = [actor.worker for actor in self._actors.values()]
            self._actors[number] = Actor(self._client, min(workers, key=taken.count))

    def _read(self, numbers: Collection[int], history: History) -> None:
        self._place(numbers)
        self._call({number: (_open, number, self._types) for number in numbers})
        for piece in history.pieces():
            self._tick()
            try:
                self._call(dict.fromkeys(numbers, (_add, piece, len(self._numbers))))
            except DamagedError as error:
                if history.is_outdated():
                    raise  # for `read_history`, which starts again
                raise _unreadable(error) from None

    def _restore(self) -> None:
        while lost := [number for number in self._numbers if number not in self._actors]:
            read_history(self._database, partial(self._read, lost))
            for stage in self._stages.values():
                self._call(dict.fromkeys(lost, (_quietly, *stage)))

    def each(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`function(desk, *arguments)` for every shard at once. A lost one is asked again."""
        answers: dict[int, Result] = {}
        while pending := [number for number in self._numbers if number not in answers]:
            answers |= self._call(dict.fromkeys(pending, (function, *arguments)))
            self._restore()
        return [answers[number] for number in self._numbers]

    def stage(self, name: object, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`each`, which a shard that is read again will repeat. It replaces one of that name."""
        self._stages.pop(name, None)
        answers = self.each(function, *arguments)
        self._stages[name] = function, *arguments
        return answers

    def step(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """`each`, for what rests on earlier steps of a fit, and so cannot just be asked again."""
        answers = self._call(dict.fromkeys(self._numbers, (function, *arguments)))
        if len(answers) < len(self._numbers):
            self._restore()
            raise ShardLostError
        return [answers[number] for number in self._numbers]

    def prepare(self, method: Callable[..., Result], *arguments: Any) -> list[Result]:
        return self.stage(method, _of_shard, method, *arguments)

    def interactions(self, items: Texts) -> Interactions:
        return ShardedInteractions(items, self)
