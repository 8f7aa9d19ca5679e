"""Runs DataFusion's own SQL tests on stock DataFusion and on KnapDB with indexing forced, and compares.

A record counts if stock DataFusion succeeds or fails on it as the test expects. KnapDB must then do the
same, and give the same rows from a cold index, a built one and a cached plan.
"""

import argparse
import contextlib
import math
import multiprocessing
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pyarrow as pa

import slt
from departures import DELIBERATE

ASKINGS = 3
SIGNIFICANT_DIGITS = 11
AGREE = "agree"
UNEXPLAINED = "differ for no stated reason"
NOT_STOCK = "are not passed by stock DataFusion here"

Outcome = list[str] | BaseException


def plain(value: Any) -> Any:
    """Sums of floats differ in their last digits with the order of the rows."""
    if isinstance(value, float) and math.isfinite(value):
        return float(f"{value:.{SIGNIFICANT_DIGITS}g}")
    return list(map(plain, value)) if isinstance(value, list) else value


def cells(column: pa.ChunkedArray) -> list[str]:
    try:
        return [repr(plain(value)) for value in column.to_pylist()]
    except (ValueError, OverflowError, KeyError, pa.ArrowException):
        # Python cannot hold every value.
        return [column.slice(row, 1).combine_chunks().to_string() for row in range(len(column))]


def outcome(ask: Callable[[str], pa.Table], sql: str, home: Path) -> Outcome:
    try:
        with contextlib.chdir(home):
            table = ask(sql)
        return [" ".join(row) for row in zip(*map(cells, table.columns), strict=True)]
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A panic in DataFusion is no Exception.
        return error


def difference(record: slt.Record, ours: Outcome, theirs: Outcome, is_query: bool) -> str | None:
    if isinstance(theirs, BaseException):
        return None if isinstance(ours, BaseException) else "accepted"
    if isinstance(ours, BaseException):
        return f"refused: {ours}"
    if not is_query:
        return None
    if sorted(ours) != sorted(theirs):
        return f"other rows: {sorted(set(ours) - set(theirs))[:3]}, not {sorted(set(theirs) - set(ours))[:3]}"
    return "another order" if record.is_ordered and ours != theirs else None


def run_file(file: Path, crate: Path) -> list[tuple[str, str]]:
    """The verdict on each record, and its description."""
    import datafusion

    import knapdb

    stock = datafusion.SessionContext(
        datafusion.SessionConfig().with_information_schema(True).with_target_partitions(4)
    )
    verdicts = []
    with (
        knapdb.connect(min_index_rows=0, budget="10s", threads=4) as db,
        tempfile.TemporaryDirectory() as folder,
    ):
        own_home, stock_home = (Path(folder, name, "tests") for name in ("own", "stock"))
        for home in (own_home, stock_home):
            home.mkdir(parents=True)
        # Some records name hosts or absolute paths, which are not ours to touch.
        for record in (
            each for each in slt.records(file) if not re.search(r"(?i)(location|to)\s+'(/|\w+://)", each.sql)
        ):
            sql = record.sql.replace("'data/", f"'{crate}/data/")
            text = " ".join(re.sub(r"(?m)^\s*(--|#).*", "", sql).split())
            is_query = bool(re.match(r"(?i)\W*(select|with|values|from|explain|show|describe|execute)", text))
            theirs = outcome(lambda sql: stock.sql(sql).to_arrow_table(), sql, stock_home)
            askings = (
                ASKINGS if re.match(r"(?i)\W*(select|with)\b(?!.*\binto\b)", text) and not record.fails else 1
            )
            ours = [outcome(lambda sql: db.sql(sql).to_arrow(), sql, own_home) for _ in range(askings)]
            found = next(filter(None, (difference(record, each, theirs, is_query) for each in ours)), None)
            description = f"{record.place}: {text} => {found}"
            reasons = (
                reason for reason, pattern in DELIBERATE.items() if re.search(pattern, description, re.I)
            )
            if isinstance(theirs, BaseException) != record.fails:
                verdicts.append((NOT_STOCK, description))
            else:
                verdicts.append((next(reasons, UNEXPLAINED) if found else AGREE, description))
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="*.slt", help="a glob of file names")
    parser.add_argument("--verbose", action="store_true", help="list the deliberate differences too")
    args = parser.parse_args()
    crate, counts = slt.folder(), Counter[str]()
    # Spark's functions are a crate of their own.
    files = [file for file in sorted((crate / "test_files").rglob(args.only)) if "spark" not in file.parts]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for verdicts in pool.map(run_file, files, [crate] * len(files)):
            for verdict, description in verdicts:
                counts[verdict] += 1
                if verdict == UNEXPLAINED or (args.verbose and verdict in DELIBERATE):
                    print(f"[{verdict}] {description!a}", flush=True)
    print(f"{counts.total():,} records in {len(files)} files:")
    for verdict, count in counts.most_common():
        print(f"{count:8,} {'differ: ' if verdict in DELIBERATE else ''}{verdict}")
    raise SystemExit(counts[UNEXPLAINED] > 0 or counts[AGREE] == 0)


if __name__ == "__main__":
    main()
