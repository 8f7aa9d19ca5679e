"""Streams of changing filters from Python, beside the peers. Registering and all indexing are counted."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.parquet as pq

import engines
import page
from engines import Ask, Rows, Run, Tables

DOMAIN = 1 << 31
NEEDLE_ROWS = 10
WORKLOADS = ["sums", "needles", "skyserver", "brushing"]


@dataclass
class Workload:
    name: str
    table: pa.Table
    key: str
    """The column by which DuckDB's sorted copy is ordered."""
    queries: list[str]
    expected: list[Rows]


class Uniform:
    """A table of random keys `a` and values `b`, which knows the answers from a sorted copy."""

    def __init__(self, rows: int) -> None:
        rng = np.random.default_rng(1)
        a, b = rng.integers(DOMAIN, size=rows, dtype=np.int32), rng.integers(1_000_000, size=rows)
        self.table, pairs = pa.table({"a": a, "b": b}), a.astype(np.int64) << 32 | b
        pairs.sort()
        self.keys, self.values = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
        self.totals = np.concatenate([[0], self.values.cumsum(dtype=np.int64)])

    def ranges(self, starts: npt.NDArray[np.float64], width: int) -> Iterator[tuple[str, slice]]:
        """For each start from 0 to 1: a filter, and the sorted rows that pass it."""
        for low in (starts * (DOMAIN - width)).astype(np.int32):
            high = np.int32(int(low) + width - 1)
            found = slice(self.keys.searchsorted(low, "left"), self.keys.searchsorted(high, "right"))
            yield f"FROM t WHERE a BETWEEN {low} AND {high}", found

    def sums(self, name: str, starts: npt.NDArray[np.float64]) -> Workload:
        ranges = list(self.ranges(starts, DOMAIN // 100))
        expected = [[(int(self.totals[rows.stop] - self.totals[rows.start]),)] for _, rows in ranges]
        return Workload(name, self.table, "a", [f"SELECT sum(b) {where}" for where, _ in ranges], expected)

    def needles(self, starts: npt.NDArray[np.float64]) -> Workload:
        ranges = list(self.ranges(starts, DOMAIN * NEEDLE_ROWS // len(self.keys)))
        expected = [
            list(zip(self.keys[rows].tolist(), self.values[rows].tolist(), strict=True)) for _, rows in ranges
        ]
        return Workload("needles", self.table, "a", [f"SELECT a, b {where}" for where, _ in ranges], expected)


def logged_starts(log: Path, count: int) -> npt.NDArray[np.float64]:
    """So many of the log's look-ups, evenly spaced and in order, scaled to lie from 0 to 1."""
    starts = np.loadtxt(log, usecols=-1)
    starts = (starts - starts.min()) / np.ptp(starts)
    return np.asarray(starts[np.linspace(0, len(starts) - 1, count).astype(int)], dtype=np.float64)


def brushing(file: Path, count: int) -> Workload:
    """A range of one column is dragged for a while, and each step redraws three linked views."""
    table, rng, queries = pq.read_table(file).combine_chunks(), np.random.default_rng(1), list[str]()
    samples = {column: np.sort(table[column].to_numpy()[::100]) for column in ("distance", "delay")}
    while len(queries) < count:
        brushed, other = rng.permutation(list(samples))
        start, width = rng.random(), rng.choice([0.01, 0.03, 0.1])
        for _ in range(30):
            start = float(np.clip(start + rng.normal(0, 0.01), 0, 1 - width))
            low, high = np.quantile(samples[brushed], [start, start + width]).astype(int)
            where = f"FROM t WHERE {brushed} BETWEEN {low} AND {high}"
            queries += [
                f"SELECT count(*) AS n, avg({other}) AS mean {where}",
                f"SELECT {other}, count(*) AS n {where} GROUP BY {other}",
                f"SELECT origin, count(*) AS n {where} GROUP BY origin ORDER BY n DESC, origin LIMIT 10",
            ]
    expected = engines.run(engines.duckdb, {"t": table}, queries[:count]).answers
    return Workload("brushing", table, "distance", queries[:count], expected)


def compare(workload: Workload, peer_s: float, write: bool) -> dict[str, Run]:
    contenders: dict[str, Callable[[Tables], Ask]] = {
        "KnapDB": engines.knapdb,
        "DuckDB, sorted": partial(engines.duckdb, order=workload.key),
        "DuckDB": engines.duckdb,
        "Polars": engines.polars,
        "DataFusion": engines.datafusion,
    }
    rows = [
        [
            "Engine",
            "Loading",
            "First",
            "Slowest",
            "Last tenth, median",
            "All",
            "Times KnapDB's",
            "Memory added",
        ]
    ]
    runs, count = {}, len(workload.queries)
    for name, engine in contenders.items():
        limit_s = float("inf") if name in ("KnapDB", "DuckDB, sorted") else peer_s
        done = runs[name] = engines.run(engine, {"t": workload.table}, workload.queries, limit_s)
        engines.check(name, done, workload.queries, workload.expected)
        late_s = statistics.median(done.seconds[len(done.seconds) * 9 // 10 :])
        rows.append(
            [
                name if len(done.seconds) == count else f"{name} (first {len(done.seconds):,})",
                *map(
                    page.duration,
                    (done.load_s, done.seconds[0], max(done.seconds), late_s, done.total_s(count)),
                ),
                page.times(done.total_s(count) / runs["KnapDB"].total_s(count)),
                f"{done.added_bytes / 1e6:,.0f} MB",
            ]
        )
    page.table(workload.name, rows, write)
    return runs


def plot(results: dict[str, dict[str, Run]]) -> None:
    """The time so far after each query, loading included."""
    from matplotlib import figure, rc_context

    drawing = figure.Figure(figsize=(9, 3.2 * ((len(results) + 1) // 2)), layout="constrained")
    for place, (workload, runs) in enumerate(results.items(), start=1):
        axes = drawing.add_subplot((len(results) + 1) // 2, 2, place)
        for name, done in runs.items():
            asked = np.unique(np.geomspace(1, len(done.seconds), 60).round().astype(int))
            axes.loglog(asked, done.load_s + np.cumsum(done.seconds)[asked - 1], label=name)
        axes.set(title=workload, xlabel="queries", ylabel="seconds so far")
    drawing.legend(*drawing.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    with rc_context({"svg.fonttype": "none"}):
        drawing.savefig(page.DOCS / "plots" / "explore.svg", metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument("--rows", type=page.positive, default=100_000_000)
    parser.add_argument("--queries", type=page.positive, default=10_000, help="brushing asks a fifth as many")
    parser.add_argument(
        "--peer-seconds", type=float, default=4, help="an engine that scans stops after so long"
    )
    parser.add_argument("--flights", type=Path, help="Parquet with delay, distance and origin, for brushing")
    parser.add_argument("--skyserver", type=Path, help="a log whose lines end in the start of a range")
    parser.add_argument("--only", choices=WORKLOADS, action="append", help="it may be repeated")
    args = parser.parse_args()
    files = {"skyserver": args.skyserver, "brushing": args.flights}
    names = args.only or [name for name in WORKLOADS if files.get(name, True)]
    if not all(files.get(name, True) for name in names):
        parser.error("skyserver needs --skyserver, and brushing needs --flights")

    uniform, starts = Uniform(args.rows), np.random.default_rng(2).random(args.queries)
    makers: dict[str, Callable[[], Workload]] = {
        "sums": lambda: uniform.sums("sums", starts),
        "needles": lambda: uniform.needles(starts),
        "skyserver": lambda: uniform.sums("skyserver", logged_starts(args.skyserver, args.queries)),
        "brushing": lambda: brushing(args.flights, args.queries // 5 + 1),
    }
    results = {name: compare(makers[name](), args.peer_seconds, args.write) for name in names}
    if args.write:
        plot(results)


if __name__ == "__main__":
    main()
