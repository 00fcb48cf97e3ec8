"""Backing up and restoring the caller's shop."""

from typing import IO

from freshrank.service.context import Context
from freshrank.service.http.problems import ProblemError
from freshrank.store.backup.file import Backup
from freshrank.store.backup.restoring import NotEmptyError, restore
from freshrank.store.backup.writing import write_backup
from freshrank.store.log.quotas import QuotaError, used

_COUNTED = "events", "users", "items"


async def back_up(context: Context, file: IO[bytes]) -> None:
    def counts(changes: int) -> dict[str, int]:
        """What the updater has yet to apply is taken for events."""
        state = context.view.state
        found = {name: used(state, name) for name in _COUNTED}
        return found | {"events": found["events"] + max(changes - state.changes, 0)}

    storage = context.storage
    await storage.redis(context.lists.flush)
    await storage.bulk(lambda: write_backup(storage.patient_database, file, counts))


async def restore_from(
    context: Context, file: IO[bytes], trusted: bool
) -> tuple[int, dict[str, int]]:
    """Gives the position, and the backup's counts with that of the later erasures.

    A backup holds live tables, which compiled code reads unchecked in a process that all tenants
    share. So unless the caller is `trusted`, it must be one that this service has made.
    """
    database, counts = context.storage.patient_database, dict[str, int]()

    def admit(found: dict[str, int]) -> None:
        counts.update(found)
        for name, most in context.shop.tenant.quotas.items():
            if found[name] > most:
                raise QuotaError(name, most, 0, found[name])

    def run() -> tuple[int, int]:
        backup = Backup(file)
        if not (trusted or backup.was_made_by(database)):
            cause = "another service made this backup, so only FRESHRANK_ADMIN_KEY may restore it"
            raise ProblemError(403, f"body: {cause}")
        try:
            return restore(database, backup, admit)
        except NotEmptyError as error:
            raise ProblemError(409, str(error)) from None

    position, erased = await context.storage.bulk(run)
    return position, counts | {"erased": erased}
