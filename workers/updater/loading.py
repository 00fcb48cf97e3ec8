"""Where a follower comes from: the newest good snapshot, or history and the active model."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from freshrank.models.errors import DamagedError
from freshrank.store.archive.history import History, read_history
from freshrank.store.archive.manifest import read_manifest
from freshrank.store.archive.registry import Registry
from freshrank.store.archive.snapshots import Pages
from freshrank.store.live.memory import release_memory
from freshrank.store.live.paging import Scratch
from freshrank.store.live.state import State, layout_digest
from freshrank.store.live.write.build import discarding, serve_model
from freshrank.store.live.write.capture import restore
from freshrank.store.live.write.install import about_model
from freshrank.store.live.write.rebuild import Rebuild
from freshrank.store.live.write.scenarios import change_scenarios
from freshrank.store.live.write.succession import Succession, should_keep_ledger
from freshrank.store.live.write.users import change_users
from freshrank.store.live.write.writer import Writer
from freshrank.store.log.cursor import BrokenChainError
from freshrank.store.log.stream import Head, Log
from freshrank.store.records.model import Model
from freshrank.store.records.scenarios import DOCUMENT, StoredScenario
from freshrank.store.records.search import SEARCH
from freshrank.store.records.vocabulary import TypeTable
from freshrank.store.redis.database import Database
from freshrank.store.replica.budget import Budget
from freshrank.workers.updater.follower import Follower

log = logging.getLogger(__name__)


class Successor(NamedTuple):
    succession: Succession
    activations: int  # how many the live follower had seen when this one's model was chosen

    @property
    def state(self) -> State:
        return self.succession.state


@dataclass
class Loader:
    database: Database
    types: TypeTable
    folders: Sequence[Path]
    warn: Callable[[str, str | None], None]
    budget: Budget | None = None

    @property
    def scratch(self) -> Scratch:
        return Scratch(self.folders[-1] if self.budget and self.budget.limit else None)

    def is_overrun(self, state: State, changes: int) -> bool:
        """Whether a rebuild would reach this count of the log's changes sooner than learning."""
        backlog = changes - state.changes
        return bool(self.budget and self.budget.favours_rebuild(backlog, state.events))

    def load(self, threads: int | None = None, any_model: bool = False) -> Follower:
        """A follower that has caught up, and serves the active model.

        A snapshot only saves time, so one that another release laid out is passed over.
        With `any_model` a snapshot of an earlier model will do, and the follower is `outdated`.
        """
        head = Log(self.database).head()
        pages, load_model = Pages(self.database), Registry(self.database).load
        for snapshot in read_manifest(self.database).snapshots:
            if snapshot.layout != layout_digest():
                continue
            if (earlier := snapshot.about["model"] != head.model) and not any_model:
                continue
            try:
                captured = snapshot.read(self.database)
                state = restore(
                    captured, pages.read(captured.digests), load_model, self.folders, threads
                )
                if not any_model and self.is_overrun(state, head.changes):
                    state.memory.discard()
                    del state
                    break
                follower = self._caught_up(state)
            except (DamagedError, BrokenChainError) as error:
                log.error("cannot start from a snapshot (%s); trying what came before it", error)
                if isinstance(error, DamagedError):
                    self.warn("loading", "a snapshot is damaged, so this start takes longer")
                    pages.drop_damaged()
                continue
            follower.activations += earlier
            if any_model or not follower.outdated:
                return follower
            follower.state.memory.discard()
            break
        return self.build(threads)

    def build(self, threads: int | None = None) -> Follower:
        """A follower made from history."""
        return self._caught_up(self._built(threads))

    def _built(self, threads: int | None) -> State:
        builder, scenarios, head = read_history(self.database, self._read)
        version, model = self._active_model()
        learnt = model.rerankers if model else {}
        about = about_model(model, learnt, version, head.position, head.changes)
        release_memory()
        state = builder.recorded(about, self.folders)
        del builder
        release_memory()
        writer = Writer(serve_model(state, model, learnt, threads), self.types)
        change_scenarios(writer, {DOCUMENT + SEARCH: None} | scenarios)  # which starts the index
        writer.advance(head.position, head.changes)
        return state

    def _read(self, history: History) -> tuple[Rebuild, dict[str, StoredScenario], Head]:
        builder = Rebuild(history.tables(), history.catalogue(), self.types, self.scratch)
        change_users(Writer(builder.outline, self.types), history.users())
        return builder, history.scenarios(), history.head

    def prepare(self, live: Follower, threads: int | None) -> Follower | Successor:
        """What is to follow an outdated state. It keeps that state's ledger if it can."""
        if not live.worn:
            activations, (version, model) = live.activations, self._active_model()
            with live.state.memory.scanning():
                if version and model and should_keep_ledger(live.state, model, self.folders):
                    where = self.folders, threads, self.scratch
                    made = Succession(live.state, live.lock, model, version, *where)
                    return Successor(made, activations)
            del model
        with discarding(self._built(threads)) as state:
            if self.is_overrun(state, Log(self.database).head().changes):
                return Follower(self.database, state, self.types)
        return self._caught_up(state)

    def follow(self, live: Follower, successor: Successor) -> Follower:
        """The follower that takes over from `live`, which must apply nothing more."""
        with live.state.memory.scanning():
            state = successor.succession.finish(live.state, self.types)
        follower = Follower(self.database, state, self.types)
        follower.worn, follower.activations = live.worn, live.activations - successor.activations
        return follower

    def _active_model(self) -> tuple[int | None, Model | None]:
        """The active model; if it is damaged, the newest one before it that is not."""
        registry, active = Registry(self.database), Log(self.database).head().model
        self.warn("model", None)
        for version in reversed([v for v in registry.records() if v <= (active or 0)]):
            try:
                return version, registry.load(version)
            except DamagedError as error:
                self.warn("model", f"model {version} is damaged ({error}); ask for a retrain")
        return None, None

    def _caught_up(self, state: State) -> Follower:
        with discarding(state):
            follower = Follower(self.database, state, self.types)
            follower.catch_up(Log(self.database).head().position)
        return follower
