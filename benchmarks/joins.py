"""Large joins, and small ones that repeat, beside the peers. Loading is not timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import engines
import page
from engines import Ask, Rows, Tables

SUMS = "SELECT sum(r.v + t.v) AS total FROM {} r JOIN t ON r.k = t.k"
# Polars would let a sum of 32-bit numbers wrap.
WIDE_SUMS = SUMS.replace("r.v + t.v", "CAST(r.v + t.v AS BIGINT)")
# The rows of the two tables, the type of their columns, and whether the keys are sparse.
WORKLOADS: dict[str, tuple[int, int, type[np.signedinteger[Any]], bool]] = {
    "sparse": (64_000_000, 64_000_000, np.int64, True),
    "A": (16 << 20, 256 << 20, np.int64, False),
    "B": (128_000_000, 128_000_000, np.int32, False),
}
FEW_ROWS = 1000
FEW_JOINS = 10
ENGINES: dict[str, Callable[[Tables], Ask]] = {
    "KnapDB": partial(engines.knapdb, background="false"),
    "DataFusion": engines.datafusion,
    "DuckDB": engines.duckdb,
    "Polars": engines.polars,
}


def compare(title: str, tables: Tables, sums: dict[str, int]) -> list[str]:
    """Joins each table of `sums` to `t` in turn, and tells the time of the last."""
    seconds, expected = [], list[Rows]([(right,)] for right in sums.values())
    for name, engine in ENGINES.items():
        queries = [(WIDE_SUMS if name == "Polars" else SUMS).format(table) for table in sums]
        done = engines.run(engine, tables, queries)
        engines.check(name, done, queries, expected)
        seconds.append(done.seconds[-1])
    return [title, *map(page.duration, seconds), page.times(min(seconds[1:]) / seconds[0])]


def foreign_key(name: str, divisor: int) -> list[str]:
    (r_rows, t_rows, dtype, is_sparse), rng = WORKLOADS[name], np.random.default_rng(1)
    r_rows, t_rows = -(-r_rows // divisor), -(-t_rows // divisor)
    keys = rng.permutation(np.arange(r_rows, dtype=dtype)) * (1_000_003 if is_sparse else 1)
    r = pa.table({"k": keys, "v": keys % 1000})
    keys = rng.permutation(keys) if r_rows == t_rows else rng.integers(r_rows, size=t_rows, dtype=dtype)
    values = rng.integers(1000, size=t_rows, dtype=dtype)
    tables = {"r": r, "t": pa.table({"k": keys, "v": values})}
    title = f"First, {name}: {r_rows:,} and {t_rows:,} rows"
    return compare(title, tables, {"r": int((keys % 1000).sum() + values.sum())})


def few_rows(divisor: int) -> list[str]:
    rows, rng = -(-100_000_000 // divisor), np.random.default_rng(1)
    keys, sums = rng.permutation(rows) * 21, {}
    tables = {"t": pa.table({"k": keys, "v": keys % 1000})}
    for name in (f"r{number}" for number in range(FEW_JOINS)):
        few, values = rng.choice(keys, size=FEW_ROWS), rng.integers(1000, size=FEW_ROWS)
        tables[name], sums[name] = pa.table({"k": few, "v": values}), int((few % 1000).sum() + values.sum())
    return compare(f"Tenth, of {FEW_ROWS:,} changing rows to {rows:,}", tables, sums)


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument(
        "--divisor", type=page.positive, default=1, help="make the tables so many times smaller"
    )
    parser.add_argument("--only", choices=[*WORKLOADS, "few"], action="append", help="it may be repeated")
    args = parser.parse_args()
    names = args.only or [*WORKLOADS, "few"]
    rows = [few_rows(args.divisor) if name == "few" else foreign_key(name, args.divisor) for name in names]
    page.table("joins", [["Join", *ENGINES, "Fastest peer, times KnapDB's"], *rows], args.write)


if __name__ == "__main__":
    main()
