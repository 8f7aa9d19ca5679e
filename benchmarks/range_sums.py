"""Times random range sums through the knapdb program and in Polars, and checks every answer."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from command_line import CommandLine
from engines import warm_memory
from page import positive

DOMAIN = 1 << 31
Range = tuple[int, int]


def make_table(rows: int, rng: np.random.Generator) -> pl.DataFrame:
    a = rng.integers(DOMAIN, size=rows, dtype=np.int32)
    return pl.DataFrame({"a": a, "b": rng.integers(1_000_000, size=rows, dtype=np.int64)})


def right_answers(table: pl.DataFrame, ranges: list[Range]) -> list[int]:
    """The sums, from running totals over a sorted copy."""
    ordered = table.sort("a")
    keys, totals = ordered["a"].to_numpy(), np.concatenate([[0], ordered["b"].to_numpy().cumsum()])
    lows, highs = np.array(ranges, dtype=keys.dtype).T
    sums = totals[keys.searchsorted(highs, "right")] - totals[keys.searchsorted(lows, "left")]
    return [int(each) for each in sums]


def run_knapdb(program: Path, file: Path, ranges: list[Range]) -> tuple[float, list[int]]:
    queries = [f"SELECT sum(b) AS s FROM t WHERE a BETWEEN {low} AND {high}" for low, high in ranges]
    with CommandLine(program, file, [f"threads={pl.thread_pool_size()}"]) as knapdb:
        warm_memory(2 * file.stat().st_size)
        began = time.perf_counter()
        lines = knapdb.ask_unparsed(queries)
        seconds = time.perf_counter() - began
    return seconds, [json.loads(line)[0]["s"] or 0 for line in lines]


def run_polars(table: pl.DataFrame, ranges: list[Range]) -> tuple[float, list[int]]:
    began = time.perf_counter()
    sums = [
        table.lazy().filter(pl.col("a").is_between(low, high)).select(pl.col("b").sum()).collect().item()
        for low, high in ranges
    ]
    return time.perf_counter() - began, sums


def report(engine: str, seconds: float, sums: list[int], expected: list[int]) -> float:
    """Checks and prints a run, and returns its seconds for each query."""
    for number, (found, right) in enumerate(zip(sums, expected, strict=False), start=1):
        if found != right:
            raise SystemExit(f"{engine} is wrong on query {number}: {found}, not {right}")
    each = seconds / len(sums)
    print(f"{engine:14}{len(sums):7} queries {seconds:10.2f} s {each * 1e3:10.3f} ms each", flush=True)
    return each


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knapdb", type=Path, required=True, help="the program")
    parser.add_argument("--rows", type=positive, default=100_000_000)
    parser.add_argument("--queries", type=positive, default=10_000)
    parser.add_argument("--polars-queries", type=positive, help="give Polars only the first so many")
    parser.add_argument("--seed", type=positive, default=1)
    args = parser.parse_args()

    rng, width = np.random.default_rng(args.seed), DOMAIN // 100
    table = make_table(args.rows, rng)
    ranges = [(int(low), int(low) + width - 1) for low in rng.integers(DOMAIN - width, size=args.queries)]
    expected = right_answers(table, ranges)
    print(f"{args.rows} rows, 1% ranges, {pl.thread_pool_size()} threads, loading not timed")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "t.parquet")
        table.write_parquet(file, compression="uncompressed")
        ours = report("KnapDB", *run_knapdb(args.knapdb, file, ranges), expected)
    theirs = report(f"Polars {pl.__version__}", *run_polars(table, ranges[: args.polars_queries]), expected)
    print(f"All answers are right. For each query, Polars takes {theirs / ours:.0f} times as long.")


if __name__ == "__main__":
    main()
