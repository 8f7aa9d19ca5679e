"""Times joins through the knapdb program and in DataFusion, DuckDB and Polars, and checks the answers."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import datafusion
import duckdb
import numpy as np
import polars as pl

from command_line import CommandLine
from daily_use import check, show
from range_sums import positive, warm_memory

SUMS = "SELECT sum(r.v + t.v) AS total FROM {r} r JOIN t ON r.k = t.k"
# The rows of the two tables, the type of their columns, and whether the keys are sparse.
WORKLOADS: dict[str, tuple[int, int, type[np.signedinteger[Any]], bool]] = {
    "sparse": (64_000_000, 64_000_000, np.int64, True),
    "A": (16 << 20, 256 << 20, np.int64, False),
    "B": (128_000_000, 128_000_000, np.int32, False),
}
MAX_WARM_BYTES = 6 << 30
FEW_ROWS = 1000
FEW_JOINS = 10

Join = Callable[[Path], int]


def write(path: Path, keys: Any, values: Any) -> None:
    pl.DataFrame({"k": keys, "v": values}).write_parquet(path, compression="uncompressed")


def timed(join: Join, r: Path, right: int) -> float:
    began = time.perf_counter()
    found = join(r)
    seconds = time.perf_counter() - began
    check(found, right)
    return seconds


def engines(program: Path, t: Path, others: list[Path]) -> Iterator[tuple[str, Join]]:
    """Each engine in turn, with all tables in memory, and a way to join one of `others` with `t`."""
    files = [t, *others]
    with CommandLine(program, t, ["background=false"], others) as knapdb:
        yield "KnapDB", lambda r: knapdb.ask([SUMS.format(r=r.stem)])[0][0]["total"]

    context = datafusion.SessionContext()
    for file in files:
        context.register_record_batches(file.stem, context.read_parquet(file).collect_partitioned())
    yield (
        f"DataFusion {datafusion.__version__}",
        lambda r: context.sql(SUMS.format(r=r.stem)).to_pydict()["total"][0],
    )
    for file in files:
        context.deregister_table(file.stem)

    with duckdb.connect() as duck:
        for file in files:
            duck.execute(f"CREATE TABLE {file.stem} AS FROM read_parquet(?)", [str(file)])
        yield f"DuckDB {duckdb.__version__}", lambda r: duck.execute(SUMS.format(r=r.stem)).fetchall()[0][0]

    frames = {file: pl.read_parquet(file).lazy() for file in files}
    total = (pl.col("v") + pl.col("v_right")).cast(pl.Int64).sum()
    yield (
        f"Polars {pl.__version__}",
        lambda r: frames[r].join(frames[t], on="k").select(total).collect().item(),
    )


def compare(program: Path, t: Path, joins: dict[Path, int]) -> None:
    """Runs the joins in order, and shows the time of the last."""
    ours = 0.0
    for name, join in engines(program, t, list(joins)):
        warm_memory(min(3 * t.stat().st_size, MAX_WARM_BYTES))
        seconds = [timed(join, r, right) for r, right in joins.items()][-1]
        show(f"  {name}", seconds, f"{seconds / ours:.1f} times as long" if ours else "")
        ours = ours or seconds


def foreign_key(program: Path, folder: Path, name: str, divisor: int) -> None:
    (r_rows, t_rows, dtype, is_sparse), rng = WORKLOADS[name], np.random.default_rng(1)
    r_rows, t_rows = r_rows // divisor + 1, t_rows // divisor + 1
    print(f"{name}: the first join of {r_rows} and {t_rows} rows", flush=True)
    keys = rng.permutation(np.arange(r_rows, dtype=dtype)) * (1_000_003 if is_sparse else 1)
    write(folder / "r.parquet", keys, keys % 1000)
    keys = rng.permutation(keys) if r_rows == t_rows else rng.integers(r_rows, size=t_rows, dtype=dtype)
    values = rng.integers(1000, size=t_rows, dtype=dtype)
    write(folder / "t.parquet", keys, values)
    right = int((keys % 1000).sum() + values.sum())
    del keys, values
    compare(program, folder / "t.parquet", {folder / "r.parquet": right})


def few_rows(program: Path, folder: Path, divisor: int) -> None:
    rows, rng = 100_000_000 // divisor + 1, np.random.default_rng(1)
    print(f"few: join {FEW_JOINS} of {FEW_ROWS} changing rows to {rows}", flush=True)
    keys = rng.permutation(rows) * 21
    write(folder / "t.parquet", keys, keys % 1000)
    joins = {}
    for number in range(FEW_JOINS):
        few, values = rng.choice(keys, size=FEW_ROWS), rng.integers(1000, size=FEW_ROWS)
        write(folder / f"r{number}.parquet", few, values)
        joins[folder / f"r{number}.parquet"] = int((few % 1000).sum() + values.sum())
    compare(program, folder / "t.parquet", joins)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knapdb", type=Path, required=True, help="the program")
    parser.add_argument("--divisor", type=positive, default=1, help="make the tables so many times smaller")
    parser.add_argument("--only", choices=[*WORKLOADS, "few"], action="append", help="it may be repeated")
    args = parser.parse_args()
    print(f"{pl.thread_pool_size()} threads, loading not timed")
    for name in args.only or [*WORKLOADS, "few"]:
        with tempfile.TemporaryDirectory() as folder:
            if name == "few":
                few_rows(args.knapdb, Path(folder), args.divisor)
            else:
                foreign_key(args.knapdb, Path(folder), name, args.divisor)
    print("All answers are right.")


if __name__ == "__main__":
    main()
