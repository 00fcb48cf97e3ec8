"""What 100,000 erased users cost: bytes in Redis, and the CPU time of ingest and of an import.

All events are synthetic. The time is that of this process and of Redis together.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import hardware
from freshrank.files.importing.importer import import_events
from freshrank.files.reader import read_events
from freshrank.store.log.intake import Intake
from freshrank.store.log.stream import Log
from freshrank.store.opening import open_store
from freshrank.store.records.batches import Batch
from freshrank.store.records.events import Event
from freshrank.store.redis.database import Database, DatabaseSettings
from tests.harness import RedisServer
from tests.needs import program

ERASED, AT_ONCE, BATCH, BATCHES, ROWS, ROUNDS = 100_000, 1000, 100, 300, 500_000, 5


def erase(log: Log) -> None:
    def some(intake: Intake) -> None:
        for n in range(start, start + AT_ONCE):
            intake.people.erase(f"erased-{n}@example.com")
        intake.people.edits.clear()  # they have no events

    for start in range(0, ERASED, AT_ONCE):  # noqa: B007
        log.decide(some)


def ingest(log: Log, age_s: int) -> None:
    for batch in range(BATCHES):
        at, names = (
            time.time_ns() // 1000 - age_s * 10**6,
            range(batch * BATCH, (batch + 1) * BATCH),
        )
        log.take(Batch([Event(f"u{n}", "i", "view", None, None, at, f"{at}/{n}") for n in names]))


def load(log: Log, path: Path) -> None:
    with read_events(path) as file:
        import_events(log.database, file)


def main() -> None:
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        rows = (f"u{n * 7919 % 50_000},i{n % 5000},{1_700_000_000 + n}\n" for n in range(ROWS))
        (path := Path(folder, "events.csv")).write_text("user,item,time\n" + "".join(rows))
        with RedisServer(program("redis-server"), Path(folder, "redis")) as server:
            logs = [Log(Database(DatabaseSettings(redis_prefix=p), server.url)) for p in "ab"]
            for log in logs:
                open_store(log.database)
            erase(logs[1])
            size = server.client.memory_usage(logs[1].database.key("people"), samples=0)
            print(f"{size / ERASED:.1f} bytes for each of {ERASED:,} erased users")

            def cpu_s() -> float:
                used = server.client.info("cpu")
                return float(time.process_time() + used["used_cpu_user"] + used["used_cpu_sys"])

            def compare(name: str, events: int, rounds: int, work: Callable[[Log], None]) -> None:
                times: list[list[float]] = [[], []]
                for _ in range(rounds):
                    for log, taken in zip(logs, times, strict=True):
                        start = cpu_s()
                        work(log)
                        taken.append((cpu_s() - start) / events * 1e6)
                none, many = map(statistics.median, times)
                print(f"{name}: {none:.2f} µs an event with none erased, {many:.2f} µs with them")

            read_events(path).close()
            compare("an import", ROWS, 1, lambda log: load(log, path))
            compare("new events", BATCH * BATCHES, ROUNDS, lambda log: ingest(log, 0))
            compare("late events", BATCH * BATCHES, ROUNDS, lambda log: ingest(log, 86_400))


if __name__ == "__main__":
    main()
