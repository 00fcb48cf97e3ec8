"""The `Cluster` that sends training to Dask, and finishes it here if Dask cannot."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distributed import Client

from freshrank.models.arrays import F32, Array
from freshrank.models.primal_cr.problem import Comparisons
from freshrank.workers.trainer.cluster import eals, primal_cr, shards
from freshrank.workers.trainer.cluster.shards import ClusterError, Shards, usable_workers
from freshrank.workers.trainer.fit import Cluster, Item, Result

log = logging.getLogger(__name__)

Fit = Callable[..., tuple[F32, F32]]


def _close(client: Any) -> None:
    """Closing cannot fail a job. A client that gave up by itself leaves its thread running."""
    with contextlib.suppress(Exception):
        client.close()
    with contextlib.suppress(Exception):
        client._loop_runner.stop()


def _open(address: str) -> Any:
    """A client. One that fails to connect is closed at once.

    The garbage collector would close it at any moment, and that can deadlock the next one's start.
    """
    client: Any = Client.__new__(Client)
    try:
        client.__init__(address, timeout=shards.PATIENCE_S, set_as_default=False, name="freshrank")
    except Exception:
        _close(client)
        raise
    return client


def _reporting_once(settings: dict[str, Any]) -> dict[str, Any]:
    """A fit that starts again must not report the same iterations again."""
    report, reached = settings.get("on_iteration"), 0

    def on_iteration(iteration: int, objective: float) -> None:
        nonlocal reached
        if report and iteration > reached:
            reached = iteration
            report(iteration, objective)

    return settings | {"on_iteration": report and on_iteration}


class DaskCluster(Cluster):
    """A connection for one job. Once the cluster has failed, the rest of the job runs here."""

    def __init__(self, address: str, threads: int | None = None) -> None:
        super().__init__(threads)
        self._address, self._failed = address, False
        self._client = _open(address)
        log.info("training on the Dask cluster at %s", address)

    def close(self) -> None:
        _close(self._client)

    def _either(self, there: Callable[[], Result], here: Callable[[], Result]) -> Result:
        if not self._failed:
            try:
                return there()
            except ClusterError as error:
                self._failed = True
                log.error(
                    "the Dask cluster at %s cannot train: %s. This machine finishes the job "
                    "alone; check the cluster before the next one",
                    self._address,
                    error,
                )
        return here()

    def _fit(self, fit: Fit, holder: Any, *data: Any, **settings: Any) -> tuple[F32, F32]:
        def there() -> tuple[F32, F32]:
            return here(hold=partial(holder, self._client, len(usable_workers(self._client))))

        here = partial(fit, *data, **_reporting_once(settings))
        return self._either(there, here)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self._either(
            lambda: Shards(self._client, items, lambda item: item).each(function),
            partial(super().map, function, items),
        )

    def fit_eals(self, weights: Any, c: F32, **settings: Any) -> tuple[Array, F32]:
        if not weights.nnz:  # There may not even be a row to deal out.
            return super().fit_eals(weights, c, **settings)
        return self._fit(super().fit_eals, eals.Side, weights, c, **settings)

    def fit_primal_cr(self, comparisons: Comparisons, **settings: Any) -> tuple[F32, F32]:
        return self._fit(super().fit_primal_cr, primal_cr.Users, comparisons, **settings)
