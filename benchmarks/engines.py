"""KnapDB and its peers behind one interface. Each runs in a process of its own, on the same Arrow data."""

import math
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

Tables = Mapping[str, pa.Table]
Rows = list[tuple[Any, ...]]
Ask = Callable[[str], Rows]

THREADS = len(os.sched_getaffinity(0))
MAX_WARM_BYTES = 6 << 30


def tuples(table: pa.Table) -> Rows:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def knapdb(tables: Tables, **settings: str) -> Ask:
    import knapdb

    db = knapdb.connect(threads=THREADS, **settings)
    for name, table in tables.items():
        db.register(name, table)
    return lambda sql: db.sql(sql).fetchall()


def duckdb(tables: Tables, order: str = "") -> Ask:
    import duckdb

    db = duckdb.connect(config={"threads": THREADS})
    db.execute("SET enable_progress_bar = false")
    for name, table in tables.items():
        db.register("given", table)
        db.execute(f"CREATE TABLE {name} AS FROM given {order and 'ORDER BY ' + order}")
    return lambda sql: db.execute(sql).fetchall()


def polars(tables: Tables) -> Ask:
    import polars

    context = polars.SQLContext({name: polars.DataFrame(table).lazy() for name, table in tables.items()})
    return lambda sql: context.execute(sql, eager=False).collect().rows()


def datafusion(tables: Tables) -> Ask:
    import datafusion

    context = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(THREADS))
    for name, table in tables.items():
        batches = table.to_batches(max_chunksize=8192)
        context.register_record_batches(name, [batches[at::THREADS] for at in range(THREADS)[: len(batches)]])
    return lambda sql: tuples(context.sql(sql).to_arrow_table())


@dataclass
class Run:
    """What one engine did. It has the first so many queries, if it ran out of time."""

    load_s: float
    seconds: list[float] = field(default_factory=list)
    answers: list[Rows] = field(default_factory=list)
    added_bytes: int = 0
    """Its peak memory, beyond the Arrow data that it was given."""

    def total_s(self, queries: int) -> float:
        """With loading. Queries that it had no time for count as its mean."""
        return self.load_s + sum(self.seconds) * queries / len(self.seconds)


def status_bytes(name: str) -> int:
    """This needs Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))


def warm_memory(size: int) -> None:
    """Touches and frees so many bytes, for every engine alike.

    On a virtual machine, the first touch of memory that has long been free is far slower than a later one.
    """
    np.ones(min(size, MAX_WARM_BYTES), dtype=np.uint8)


def run(
    engine: Callable[[Tables], Ask], tables: Tables, queries: Sequence[str], limit_s: float = math.inf
) -> Run:
    """Loads the tables and asks the queries in order, until they have taken `limit_s`."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work() -> None:
        engine({name: table.slice(0, 1) for name, table in tables.items()})("SELECT 1")
        warm_memory(3 * sum(table.nbytes for table in tables.values()))
        Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
        before, began = status_bytes("VmRSS"), time.perf_counter()
        ask = engine(tables)
        done = Run(time.perf_counter() - began)
        for sql in queries:
            asked = time.perf_counter()
            done.answers.append(ask(sql))
            done.seconds.append(time.perf_counter() - asked)
            if asked - began - done.load_s > limit_s:
                break
        done.added_bytes = status_bytes("VmHWM") - before
        sender.send(done)

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    sender.close()
    try:
        done: Run = receiver.recv()
    except EOFError:
        raise SystemExit("an engine failed") from None
    finally:
        process.join()
    return done


def is_same(ours: object, theirs: object) -> bool:
    """Engines round fractions differently, and DataFusion cuts a decimal mean after six places."""
    if (
        isinstance(ours, float | Decimal)
        and isinstance(theirs, float | Decimal)
        and type(ours) is not type(theirs)
    ):
        return math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-6)
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-9)
    return ours == theirs


def check(engine: str, done: Run, queries: Sequence[str], expected: Sequence[Rows]) -> None:
    """Rows may come in any order, unless the query asks for one."""
    for sql, found, right in zip(queries, done.answers, expected, strict=False):
        if "order by" not in sql.lower():
            found, right = sorted(found), sorted(right)
        cells = [[cell for row in rows for cell in row] for rows in (found, right)]
        if len(cells[0]) != len(cells[1]) or not all(map(is_same, *cells)):
            raise SystemExit(f"{engine} is wrong on: {sql}\nfound {found[:3]}\nnot {right[:3]}")
