"""The file reader on synthetic events in each format, beside plain pyarrow on the same file.

Plain pyarrow only parses: it checks nothing, and holds the whole table in memory. Each contender
runs in a process of its own, so that its peak memory is its own.
"""

import gzip
import multiprocessing
import resource
import statistics
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv, json

from benchmarks.common import hardware, synthetic_log, time_interleaved
from freshrank.files.reader import read_events

ROWS = 300_000
SHEET_ROWS = 60_000
LARGE = 10  # times as many rows, to show that memory does not grow with the file

PLAIN: dict[str, Callable[[Path], Any]] = {
    ".csv": csv.read_csv,
    ".gz": csv.read_csv,
    ".tsv": lambda path: csv.read_csv(path, parse_options=csv.ParseOptions(delimiter="\t")),
    ".txt": lambda path: csv.read_csv(
        path, parse_options=csv.ParseOptions(newlines_in_values=True)
    ),
    ".ndjson": json.read_json,
    ".parquet": pq.read_table,
}


def write_files(folder: Path) -> list[tuple[str, Path, int]]:
    log, rng = synthetic_log(ROWS, 50_000, 20_000), np.random.default_rng(0)
    seconds = 1_700_000_000 + np.cumsum(rng.integers(60, size=ROWS))
    table = pa.table(
        {
            "user": pa.array(log.users).cast(pa.string()),
            "item": pa.array(log.items).cast(pa.string()),
            "rating": rng.integers(1, 11, size=ROWS) / 2,
            "timestamp": seconds,
        }
    )

    def dated(pattern: str) -> pa.Table:
        times = pc.strftime(pa.array(seconds, pa.timestamp("s")), pattern)
        return table.set_column(3, "timestamp", times)

    def text(rows: pa.Table, delimiter: str = ",", quoting: str = "none") -> bytes:
        sink = pa.BufferOutputStream()
        csv.write_csv(rows, sink, csv.WriteOptions(delimiter=delimiter, quoting_style=quoting))
        return bytes(sink.getvalue())

    plain, iso = text(table), dated("%Y-%m-%dT%H:%M:%SZ")
    header, _, body = plain.partition(b"\n")
    reviews = table.append_column("review", pa.repeat("Good.\nWould buy again.", ROWS))
    records = iso.to_pylist()
    contents = {
        "CSV": ("a.csv", plain),
        "CSV, gzipped": ("a.csv.gz", gzip.compress(plain, 1)),
        "CSV, ISO times": ("iso.csv", text(iso)),
        "CSV, 1/31/2026 9:30 PM": ("us.csv", text(dated("%m/%d/%Y %I:%M %p"))),
        "CSV, line ends in cells": ("a.txt", text(reviews, quoting="needed")),
        "TSV": ("a.tsv", text(table, "\t")),
        "'::', no header": ("a.dat", body.replace(b",", b"::")),
        "NDJSON": ("a.ndjson", msgspec.json.Encoder().encode_lines(records)),
        "JSON array": ("a.json", msgspec.json.encode(records)),
    }
    files = []
    for label, (name, content) in contents.items():
        (folder / name).write_bytes(content)
        files.append((label, folder / name, ROWS))
    with read_events(folder / "a.csv") as checked:
        pq.write_table(checked.table(), folder / "a.parquet")
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()
    sheet.append(table.column_names)
    for row in table.slice(0, SHEET_ROWS).to_pylist():
        sheet.append(list(row.values()))
    workbook.save(folder / "a.xlsx")
    (folder / "large.csv").write_bytes(header + b"\n" + body * LARGE)
    return [
        *files,
        ("Parquet", folder / "a.parquet", ROWS),
        ("xlsx", folder / "a.xlsx", SHEET_ROWS),
        (f"CSV, {LARGE} times as long", folder / "large.csv", ROWS * LARGE),
    ]


def peak_mib() -> float:
    """The peak resident memory of this process, which on Linux `getrusage` would inherit."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10


def measure(path: Path, rows: int, plain: bool) -> tuple[float, float]:
    """Rows a second, and peak MiB."""

    def read() -> None:
        if plain:
            count = len(PLAIN[path.suffix](path))
        else:
            with read_events(path) as checked:
                count = sum(map(len, checked.batches()))
        if count != rows:
            sys.exit(f"{path.name}: read {count:,} rows of {rows:,}")

    seconds = time_interleaved({"read": read}, repeats=3, warm_up=False)["read"]
    return rows / statistics.median(seconds), peak_mib()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    context = multiprocessing.get_context("forkserver")
    # pyarrow imports pandas on first use if it is installed; keep that out of the timings.
    context.set_forkserver_preload(
        ["benchmarks.common", "freshrank.files.reader", "openpyxl", "pandas"]
    )
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    print(hardware())
    print("MiB is the whole process at its peak, the interpreter and its imports included.")
    print("The xlsx figure leaves out the memory of its converter, which is another process.")
    print(f"{'':<26}{'rows':>10}{'rows/s':>12}{'MiB':>6}{'pyarrow rows/s':>17}{'MiB':>6}")
    with tempfile.TemporaryDirectory() as folder:
        for label, path, rows in write_files(Path(folder)):
            speed, memory = in_new_process(measure, path, rows, False)
            line = f"{label:<26}{rows:>10,}{round(speed, -3):>12,.0f}{memory:>6.0f}"
            if path.suffix in PLAIN:
                speed, memory = in_new_process(measure, path, rows, True)
                line += f"{round(speed, -3):>17,.0f}{memory:>6.0f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
