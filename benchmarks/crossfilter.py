"""People's drags over six linked histograms of flights (Battle et al., SIGMOD 2020), beside the peers.

Each move redraws the five other histograms, and those five queries are a frame. KnapDB starts each task
cold, and all that it learns is counted. Engines that scan are timed on a sample of the queries, and
KnapDB's answers are checked against theirs. Without `--data`, the flights and the drags are generated.
"""

import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import engines
import page
from engines import Ask, Rows

BIN_WIDTHS = {"distance": 200, "dep_time": 1, "arr_time": 1, "dep_delay": 5, "arr_delay": 5, "air_time": 20}
CONTINUOUS = ("dep_time", "arr_time")
FRAME_S = 1 / 60
PIXELS = 600
GENERATED_TASKS = 6

Range = tuple[float, float]


@dataclass(frozen=True)
class Frame:
    at_s: float
    moved: str
    ranges: dict[str, Range]

    def views(self) -> list[str]:
        return [view for view in BIN_WIDTHS if view != self.moved]

    def terms(self, *but: str) -> str:
        terms = [
            f"{name} >= {low!r} AND {name} < {high!r}"
            for name, (low, high) in self.ranges.items()
            if name not in but
        ]
        return f" WHERE {' AND '.join(terms)}" if terms else ""

    def queries(self) -> list[str]:
        """No histogram is filtered by its own range."""
        return [
            f"SELECT {binned(view)} AS bin, count(*) AS n FROM flights{self.terms(view)} GROUP BY bin"
            for view in self.views()
        ]


def binned(view: str) -> str:
    return f"floor({view} / {BIN_WIDTHS[view]:.1f})"


def some_flights(data: Path | None) -> pa.Table:
    if data:
        return pq.read_table(data / "flights.parquet")
    rng, count = np.random.default_rng(0), 300_000
    distance, leaves, late = (
        rng.gamma(2, 500, count) + 80,
        rng.uniform(5, 24, count),
        rng.exponential(25, count) - 15,
    )
    flown = distance / 8 + rng.normal(20, 5, count)
    columns = [distance, leaves, (leaves + flown / 60) % 24, late, late + rng.normal(-5, 15, count), flown]
    named = zip(BIN_WIDTHS, columns, strict=True)
    return pa.table(
        {name: values if name in CONTINUOUS else values.astype(np.int32) for name, values in named}
    )


def enlarged(flights: pa.Table, rows: int) -> pa.Table:
    """Flights drawn with replacement, each with a little noise."""
    rng = np.random.default_rng(1)
    drawn, columns = rng.integers(len(flights), size=rows, dtype=np.int32), {}
    for name in BIN_WIDTHS:
        columns[name] = flights[name].to_numpy()[drawn]
        reach = 40 if name == "distance" else 3
        columns[name] += (
            -rng.random(rows) / 60 if name in CONTINUOUS else rng.integers(-reach, reach + 1, rows, np.int32)
        )
    return pa.table(columns)


def frames_of(moves: Iterator[tuple[float, str, Range | None]]) -> list[Frame]:
    frames, ranges = list[Frame](), dict[str, Range]()
    for at_s, column, new in moves:
        if ranges.get(column) != new:
            ranges = {name: own for name, own in (ranges | {column: new}).items() if own}
            frames.append(Frame(at_s, column, ranges))
    return frames


def recorded_tasks(data: Path) -> dict[str, list[Frame]]:
    moves = dict[str, list[tuple[float, str, Range | None]]]()
    for event in pq.read_table(data / "events.parquet").to_pylist():
        brush = None if event["low"] is None else (event["low"], event["high"])
        moves.setdefault(f"{event['person']}.{event['task']}", []).append(
            (event["ms"] / 1000, event["column"], brush)
        )
    return {name: frames_of(iter(own)) for name, own in moves.items()}


def generated_moves(flights: pa.Table, seed: int) -> Iterator[tuple[float, str, Range | None]]:
    """Drags of 160 moves, a frame apart, with 3.5 s between them: the medians of the recorded ones."""
    rng, at_s = np.random.default_rng(seed), 0.0
    for column in map(str, rng.choice(list(BIN_WIDTHS), 6)):
        low, high = np.quantile(flights[column].to_numpy(), [0.001, 0.999])
        start, at_s = rng.uniform(low, (low + high) / 2), at_s + 3.5
        for width in np.abs(np.cumsum(rng.normal(0.002, 0.004, 160))) * (high - low):
            at_s += FRAME_S
            yield at_s, column, (float(start), float(start + width))


@dataclass
class Replay:
    frames_s: list[float]
    answers: list[Rows]
    learned_bytes: int


def replay(table: pa.Table, frames: list[Frame], longest_pause_s: float) -> Replay:
    """Registering counts towards the first frame."""
    began, done = time.perf_counter(), Replay([], [], 0)
    ask = engines.knapdb({"flights": table})
    for number, frame in enumerate(frames):
        queries = frame.queries()
        if number:
            time.sleep(min(longest_pause_s, max(0, frame.at_s - frames[number - 1].at_s - done.frames_s[-1])))
            began = time.perf_counter()
        done.answers += map(ask, queries)
        done.frames_s.append(time.perf_counter() - began)
        if number + 1 == len(frames) or frames[number + 1].moved != frame.moved:
            done.learned_bytes = max(
                done.learned_bytes, ask("SELECT coalesce(sum(bytes), 0) FROM knapdb_learned")[0][0]
            )
    return done


def preaggregated_s(duckdb: Ask, table: pa.Table, frames: list[Frame]) -> float:
    """As Mosaic does it: each drag begins with a table of pixels for each view. Its answers are not exact."""
    domains = {name: np.quantile(table[name].slice(0, 100_000).to_numpy(), [0, 1]) for name in BIN_WIDTHS}
    began, moved = time.perf_counter(), ""
    for frame in frames:
        least, scale = domains[frame.moved][0], PIXELS / np.ptp(domains[frame.moved])
        for view in frame.views() if frame.moved != moved else []:
            pixel = f"floor(({frame.moved} - ({least})) * {scale:e})::INT"
            columns = f"{pixel} AS pixel, {binned(view)} AS bin, count(*) AS n"
            rows = f"flights{frame.terms(view, frame.moved)}"
            duckdb(f"CREATE OR REPLACE TABLE {view} AS SELECT {columns} FROM {rows} GROUP BY ALL")
        moved, ends = frame.moved, [int((end - least) * scale) for end in frame.ranges.get(frame.moved, ())]
        where = " WHERE pixel BETWEEN {} AND {}".format(*ends) if ends else ""
        for view in frame.views():
            duckdb(f"SELECT bin, sum(n) FROM {view}{where} GROUP BY bin")
    return time.perf_counter() - began


def sampled_s(name: str, peer: Ask, queries: list[str], answers: list[Rows], count: int) -> float:
    """How long `peer` would take for all `queries`. It must give `answers`."""
    sample = np.random.default_rng(0).choice(len(queries), min(count, len(queries)), replace=False)
    done = engines.Run(0)
    for at in sample:
        began = time.perf_counter()
        done.answers.append(peer(queries[at]))
        done.seconds.append(time.perf_counter() - began)
    engines.check(f"KnapDB or {name}", done, [queries[at] for at in sample], [answers[at] for at in sample])
    return done.total_s(len(queries))


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with flights.parquet and events.parquet")
    parser.add_argument("--rows", type=page.positive, default=100_000_000)
    parser.add_argument("--every", type=page.positive, default=1, help="take one task in so many")
    parser.add_argument("--first", type=int, default=0, help="and begin with this one")
    parser.add_argument(
        "--sample", type=page.positive, default=20, help="queries of each task for DuckDB and Polars"
    )
    parser.add_argument(
        "--pauses", type=float, default=0, metavar="S", help="keep the pauses, up to so many seconds"
    )
    parser.add_argument("--no-preaggregated", action="store_true", help="leave that contender out")
    args = parser.parse_args()

    flights = some_flights(args.data)
    generated = {str(seed): frames_of(generated_moves(flights, seed)) for seed in range(GENERATED_TASKS)}
    tasks = list((recorded_tasks(args.data) if args.data else generated).items())[args.first :: args.every]
    table = enlarged(flights, args.rows)
    peers = {"DuckDB": engines.duckdb({"flights": table}), "Polars": engines.polars({"flights": table})}
    engines.warm_memory(table.nbytes)

    rows = [
        [
            "Task",
            "Frames",
            "KnapDB",
            "Within 16.7 ms",
            "Memory added",
            *peers,
            "DuckDB, pre-aggregated",
            "Faster of the two that scan, times KnapDB's",
        ]
    ]
    ratios, quick, memory = list[float](), list[bool](), list[float]()
    for name, frames in tasks:
        done, queries = (
            replay(table, frames, args.pauses),
            [sql for frame in frames for sql in frame.queries()],
        )
        theirs = [sampled_s(peer, ask, queries, done.answers, args.sample) for peer, ask in peers.items()]
        expert = (
            "" if args.no_preaggregated else page.duration(preaggregated_s(peers["DuckDB"], table, frames))
        )
        ratios.append(min(theirs) / sum(done.frames_s))
        quick += [seconds < FRAME_S for seconds in done.frames_s]
        memory.append(done.learned_bytes / table.nbytes)
        shares = f"{statistics.mean(quick[-len(frames) :]):.1%}", f"{memory[-1]:.0%}"
        rows.append(
            [
                name,
                f"{len(frames):,}",
                page.duration(sum(done.frames_s)),
                *shares,
                *map(page.duration, theirs),
                expert,
                page.times(ratios[-1]),
            ]
        )
    overall = (
        f"{page.times(statistics.geometric_mean(ratios))} on average, {page.times(min(ratios))} at worst"
    )
    rows.append(
        [
            "All",
            f"{len(quick):,}",
            "",
            f"{statistics.mean(quick):.1%}",
            f"{max(memory):.0%} at most",
            "",
            "",
            "",
            overall,
        ]
    )
    page.table("crossfilter", rows, args.write)


if __name__ == "__main__":
    main()
