"""The 22 queries of TPC-H, cold and warm, beside stock DataFusion. DuckDB's answers are the right ones."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import pyarrow.parquet as pq

import engines
import page
import slt

QUERIES = 22
ROUNDS = 3
PROCESSES = 5
"""A query is cold only once in a process, and one time says little on a shared machine."""


def generated(scale: float) -> engines.Tables:
    with tempfile.TemporaryDirectory() as folder:
        generator = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run(
            [generator, "parquet", f"--scale-factor={scale}", f"--output-dir={folder}"], check=True
        )
        return {file.stem: pq.read_table(file) for file in Path(folder).glob("*.parquet")}


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--each", action="store_true", help="also print the time of each query")
    args = parser.parse_args()

    texts = slt.folder() / "test_files" / "tpch" / "answers"
    queries = [next(slt.records(texts / f"q{number + 1}.slt.part")).sql for number in range(QUERIES)] * ROUNDS
    tables = generated(args.scale)
    contenders: dict[str, Callable[[engines.Tables], engines.Ask]] = {
        "DuckDB": engines.duckdb,
        "DataFusion": engines.datafusion,
        "KnapDB": engines.knapdb,
    }
    runs: dict[str, list[engines.Run]] = {name: [] for name in contenders}
    for _ in range(PROCESSES):
        for name, engine in contenders.items():
            runs[name].append(engines.run(engine, tables, queries))
            engines.check(name, runs[name][-1], queries, runs["DuckDB"][0].answers)

    rows = [
        [
            "Round",
            *(f"{name}, geometric mean" for name in runs),
            "KnapDB against DataFusion",
            "At best",
            "At worst",
        ]
    ]
    for round_name, rounds in (("First", slice(1)), ("Later", slice(1, None))):
        each = {
            name: [
                statistics.median(seconds for one in done for seconds in one.seconds[query::QUERIES][rounds])
                for query in range(QUERIES)
            ]
            for name, done in runs.items()
        }
        ratios = [ours / theirs for ours, theirs in zip(each["KnapDB"], each["DataFusion"], strict=True)]
        rows.append(
            [
                round_name,
                *(page.duration(statistics.geometric_mean(seconds)) for seconds in each.values()),
                page.times(statistics.geometric_mean(ratios)),
                *(f"{page.times(end)} (Q{ratios.index(end) + 1})" for end in (min(ratios), max(ratios))),
            ]
        )
        for query in range(QUERIES if args.each else 0):
            print(
                f"Q{query + 1}",
                *(f"{page.duration(s[query]):>10}" for s in each.values()),
                f"{ratios[query]:6.2f}",
            )
    page.table("tpch", rows, args.write)


if __name__ == "__main__":
    main()
