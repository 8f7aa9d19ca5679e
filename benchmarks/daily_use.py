"""Measures pauses, changes, several columns and a tight memory budget, and checks every answer."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from command_line import CommandLine, Row
from engines import warm_memory
from page import positive
from range_sums import DOMAIN, Range

WIDTH = DOMAIN // 100
PAUSE_S = 3
ROUNDS = 11


class Bench:
    """One table, on disk for KnapDB and in memory for the peers."""

    def __init__(self, program: Path, folder: Path, rows: int) -> None:
        self.program, self.folder, self.rng = program, folder, np.random.default_rng(1)
        self.table = pl.DataFrame(
            {
                "a": self.rng.integers(DOMAIN, size=rows, dtype=np.int32),
                "b": self.rng.integers(1_000_000, size=rows, dtype=np.int64),
                "c": self.rng.integers(100, size=rows, dtype=np.int32),
            }
        )
        self.table.write_parquet(folder / "t.parquet", compression="uncompressed")
        ordered = self.table.select("a", "b").sort("a")
        self.keys, self.values = ordered["a"].to_numpy(), ordered["b"].to_numpy()
        self.totals = np.concatenate([[0], self.values.cumsum()])

    def open(self, *settings: str) -> CommandLine:
        knapdb = CommandLine(self.program, self.folder / "t.parquet", settings)
        warm_memory(2 * int(self.table.estimated_size()))
        return knapdb

    def ranges(self, count: int) -> list[Range]:
        return [(int(low), int(low) + WIDTH - 1) for low in self.rng.integers(DOMAIN - WIDTH, size=count)]

    def positions(self, ends: Range) -> slice:
        low, high = (np.int32(end) for end in ends)
        return slice(int(self.keys.searchsorted(low, "left")), int(self.keys.searchsorted(high, "right")))

    def sums(self, knapdb: CommandLine, count: int, change: Callable[[Range], int] = lambda _: 0) -> float:
        """The mean seconds of so many new range sums. `change` is what a sum has gained by changes."""
        ranges = self.ranges(count)
        seconds, answers = knapdb.timed(
            [f"SELECT sum(b) AS s FROM t WHERE a BETWEEN {low} AND {high}" for low, high in ranges]
        )
        for ends, rows in zip(ranges, answers, strict=True):
            found = self.positions(ends)
            check(rows[0]["s"] or 0, int(self.totals[found.stop] - self.totals[found.start]) + change(ends))
        return seconds / count


def check(found: object, right: object) -> None:
    if found != right:
        raise SystemExit(f"a wrong answer: {found}, not {right}")


def show(label: str, seconds: float, note: str = "") -> None:
    print(f"{label:52}{seconds * 1e3:12.3f} ms  {note}".rstrip(), flush=True)


def pauses(bench: Bench) -> None:
    with bench.open() as knapdb:
        first = bench.sums(knapdb, 1)
        bench.sums(knapdb, 1)
        time.sleep(PAUSE_S)
        later = statistics.median(bench.sums(knapdb, 1) for _ in range(21))
        show("first query", first)
        show(f"a new range after two queries and {PAUSE_S} s", later, f"{first / later:.0f} times as fast")
        before = knapdb.cpu_seconds()
        time.sleep(PAUSE_S)
        used = knapdb.cpu_seconds() - before
        show(f"processor time in {PAUSE_S} idle seconds", used, f"{used / PAUSE_S:.2%} of a core")

    times: dict[str, list[float]] = {"false": [], "true": []}
    for background in list(times) * ROUNDS:
        with bench.open(f"background={background}") as knapdb:
            times[background].append(bench.sums(knapdb, 2000) * 2000)
    off, on = map(statistics.median, times.values())
    show("2,000 queries back to back, tuner off", off)
    show("the same, tuner on", on, f"{on / off:.2f} times")


def changes(bench: Bench) -> None:
    """Updates, deletes and inserts about 100 rows at a time, until 0.1% of the rows have changed."""
    rows, width = len(bench.keys), 100 * DOMAIN // len(bench.keys)
    starts = bench.rng.choice(DOMAIN // width, size=max(rows // 100_000, 3), replace=False) * width
    keys, gains = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)

    def gained(ends: Range) -> int:
        return int(gains[(keys >= ends[0]) & (keys <= ends[1])].sum())

    with bench.open() as knapdb:
        bench.sums(knapdb, 1000)
        before = statistics.median(bench.sums(knapdb, 200) for _ in range(50))
        changing, between = [], []
        for number, start in enumerate(starts.tolist()):
            where, found = (
                f"a BETWEEN {start} AND {start + width - 1}",
                bench.positions((start, start + width - 1)),
            )
            touched = bench.keys[found]
            if number % 3 == 0:
                statement, gain = f"UPDATE t SET b = b + 7 WHERE {where}", np.full(len(touched), 7)
            elif number % 3 == 1:
                statement, gain = f"DELETE FROM t WHERE {where}", -bench.values[found]
            else:
                touched, gain = bench.rng.integers(start, start + width, size=100), np.full(100, 5)
                statement = f"INSERT INTO t VALUES {', '.join(f'({key}, 5, 0)' for key in touched)}"
            keys, gains = np.concatenate([keys, touched]), np.concatenate([gains, gain])
            began = time.perf_counter()
            knapdb.change([statement])
            changing.append(time.perf_counter() - began)
            between.append(bench.sums(knapdb, 200 if number >= len(starts) - 50 else 1, gained))
        after = statistics.median(between[-50:])
    show("converged query", before)
    show("a statement that changes about 100 rows", statistics.mean(changing))
    show(f"converged query, between the last of {len(keys)} changes", after, f"{after / before:.2f} times")


def columns(bench: Bench) -> None:
    def sql(ends: Range) -> str:
        where = f"a BETWEEN {ends[0]} AND {ends[1]} AND b < 500000"
        return f"SELECT c, count(*) AS n, sum(b) AS s FROM t WHERE {where} GROUP BY c"

    def in_polars(ends: Range) -> list[tuple[int, ...]]:
        chosen = bench.table.lazy().filter(pl.col("a").is_between(*ends), pl.col("b") < 500_000)
        return chosen.group_by("c").agg(pl.len(), pl.col("b").sum()).collect().rows()

    def tuples(rows: Sequence[Row]) -> list[tuple[int, ...]]:
        return sorted(tuple(row.values()) for row in rows)

    ranges = bench.ranges(30)
    with bench.open("background=false") as knapdb:
        warming, _ = knapdb.timed([sql(ends) for ends in bench.ranges(500)])
        ours, answers = knapdb.timed([sql(ends) for ends in ranges])
    show("500 grouped queries from cold, no idle time", warming)
    show("converged grouped query", ours / len(ranges))
    duck = duckdb.connect()
    duck.execute("CREATE TABLE t AS FROM read_parquet(?)", [str(bench.folder / "t.parquet")])
    peers: dict[str, Callable[[Range], list[tuple[int, ...]]]] = {
        f"DuckDB {duckdb.__version__}": lambda ends: duck.execute(sql(ends)).fetchall(),
        f"Polars {pl.__version__}": in_polars,
    }
    for name, ask in peers.items():
        began = time.perf_counter()
        theirs = [ask(ends) for ends in ranges]
        seconds = time.perf_counter() - began
        check([tuples(rows) for rows in answers], [sorted(rows) for rows in theirs])
        show(f"the same in {name}", seconds / len(ranges), f"{seconds / ours:.0f} times as long")


def memory(bench: Bench) -> None:
    """Ten equally hot columns of a fifth of the rows, with room for three indexes."""
    rows, file = max(len(bench.keys) // 5, 1), bench.folder / "wide.parquet"
    wide = pl.DataFrame({f"c{n}": bench.rng.integers(DOMAIN, size=rows, dtype=np.int32) for n in range(10)})
    wide.write_parquet(file, compression="uncompressed")
    asked = zip(bench.rng.integers(10, size=5000), bench.ranges(5000), strict=True)
    queries = [f"SELECT sum(c{n}) FROM t WHERE c{n} BETWEEN {low} AND {high}" for n, (low, high) in asked]
    budget, ours, most, answers = rows * 30, 0.0, 0, []
    with CommandLine(bench.program, file, [f"index_memory={budget}"]) as knapdb:
        for start in range(0, len(queries), 50):
            seconds, some = knapdb.timed(queries[start : start + 50])
            indexes = knapdb.ask(["SELECT bytes FROM knapdb_indexes"])[0]
            ours, most = ours + seconds, max(most, sum(index["bytes"] for index in indexes))
            answers += some
    with CommandLine(bench.program, file, ["strategy=scan"]) as knapdb:
        scanning, right = knapdb.timed(queries)
    check(answers, right)
    show("5,000 queries over 10 columns, scanned", scanning)
    note = f"{ours / scanning:.2f} times; {len(indexes)} indexes, at most {most / budget:.0%} of the budget"
    show("the same with room for 3 indexes", ours, note)


def main() -> None:
    parts = {part.__name__: part for part in (pauses, changes, columns, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knapdb", type=Path, required=True, help="the program")
    parser.add_argument("--rows", type=positive, default=100_000_000)
    parser.add_argument("--only", choices=parts, action="append", help="run this part; it may be repeated")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(args.knapdb, Path(folder), args.rows)
        print(f"{args.rows} rows, 1% ranges, {pl.thread_pool_size()} threads, loading not timed")
        for name in args.only or parts:
            parts[name](bench)
    print("All answers are right.")


if __name__ == "__main__":
    main()
