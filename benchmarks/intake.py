"""Registering an Arrow table against one Polars query on it, and loading files against DuckDB."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa

import knapdb
import page
from engines import status_bytes

REPEATS = 3
CHECK = "SELECT count(*), sum(id), sum(quantity), max(price), max(day), max(city), count(note) FROM t"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def registering(rows: int) -> list[str]:
    rng = np.random.default_rng(1)
    table = pa.table(
        {"a": rng.integers(rows, size=rows, dtype=np.uint32), "b": rng.integers(1000, size=rows)}
    )
    frame, low, high = pl.DataFrame(table).lazy(), rows // 2, rows // 2 + rows // 100
    query = frame.filter(pl.col("a").is_between(low, high)).select(pl.col("b").sum())
    peer_s = statistics.median(timed(query.collect)[0] for _ in range(REPEATS))
    with knapdb.connect() as db:
        register_s, _ = timed(lambda: db.register("t", table))
        result = db.sql("SELECT sum(b) FROM t WHERE a BETWEEN ? AND ?", [low, high])
        if result.fetchall() != query.collect().rows():
            raise SystemExit("the answers differ")
    with knapdb.connect() as db:
        before = status_bytes("VmRSS")
        db.register("t", table)
        time.sleep(1)
        added = (status_bytes("VmRSS") - before) / table.nbytes
    what = f"Registering {rows:,} rows of Arrow data, which adds {added:.2%} to memory"
    return [
        what,
        page.duration(register_s),
        f"One Polars query: {page.duration(peer_s)}",
        page.times(register_s / peer_s),
    ]


def write_file(path: Path, target_bytes: int) -> None:
    """Orders with numbers, a date and text, as many as come to about that size."""

    def write(rows: int) -> None:
        duckdb.sql(f"""COPY (
            SELECT range AS id, (hash(range) % 100)::INT AS quantity,
                (hash(range + 1) % 1000000) / 100 AS price,
                DATE '2020-01-01' + (hash(range + 2) % 2000)::INT AS day,
                'City ' || hash(range + 3) % 500 AS city,
                CASE WHEN range % 10 > 0 THEN 'order, ' || hex(hash(range + 4)) END AS note
            FROM range({rows})) TO '{path}'""")

    trial_rows = 500_000
    write(trial_rows)
    write(trial_rows * target_bytes // path.stat().st_size)


def loading(path: Path) -> tuple[float, float]:
    """The least seconds that KnapDB and DuckDB take, in turns."""

    def once() -> tuple[float, float]:
        with knapdb.connect() as db:
            own_s, _ = timed(lambda: db.register("t", path))
            answer = db.sql(CHECK).fetchall()
        with duckdb.connect() as peer:
            peer_s, _ = timed(lambda: peer.execute(f"CREATE TABLE t AS FROM '{path}'"))
            if answer != peer.sql(CHECK).fetchall():
                raise SystemExit(f"the tables of {path.name} differ")
        return own_s, peer_s

    own, peer = zip(*(once() for _ in range(REPEATS)), strict=True)
    return min(own), min(peer)


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000, help="of the table that is registered")
    parser.add_argument("--megabytes", type=int, default=1000, help="of the larger files")
    args = parser.parse_args()
    rows = [["What", "KnapDB", "Peer", "Ratio"], registering(args.rows)]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("CSV", "Parquet"):
            for megabytes in (args.megabytes // 10, args.megabytes):
                write_file(path := Path(folder) / f"orders.{name.lower()}", megabytes * 10**6)
                own_s, peer_s = loading(path)
                what = f"Loading {path.stat().st_size / 1e6:,.0f} MB of {name}"
                rows.append(
                    [
                        what,
                        page.duration(own_s),
                        f"DuckDB: {page.duration(peer_s)}",
                        page.times(own_s / peer_s),
                    ]
                )
    page.table("intake", rows, args.write)


if __name__ == "__main__":
    main()
