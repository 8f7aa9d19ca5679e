"""Asks the knapdb program and DuckDB the same random questions about flights, and compares answers.

The file is Parquet with the columns date, delay, distance, origin and destination, such as
flights-3m.parquet from the Vega datasets.
"""

import argparse
import datetime
import math
import random
import time
from pathlib import Path
from typing import Any

import duckdb

from command_line import CommandLine

FILTERED = ["delay", "distance", "date", "origin"]
SAMPLE_ROWS = 2000
SHAPES = [
    "SELECT count(*), sum(delay), min(distance), max(delay), avg(distance) FROM t WHERE {}",
    "SELECT count(origin), min(date), max(date), max(destination) FROM t WHERE {}",
    "SELECT origin, count(*), avg(delay) FROM t WHERE {} GROUP BY origin ORDER BY origin",
    "SELECT * FROM t WHERE {} LIMIT 50",
    "SELECT * FROM t WHERE {} AND delay > 200",
    "SELECT distance, delay FROM t WHERE {} ORDER BY distance DESC, delay LIMIT 20",
]


def literal(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return f"TIMESTAMP '{value}'"
    return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value)


def random_filter(rng: random.Random, sample: list[tuple[Any, ...]]) -> str:
    place = rng.randrange(len(FILTERED))
    column, values = FILTERED[place], sorted(row[place] for row in rng.sample(sample, 4))
    a, b, c, d = map(literal, values)
    forms = [
        f"{column} = {b}",
        f"{column} < {a}",
        f"{column} >= {d}",
        f"{column} BETWEEN {b} AND {c}",
        f"{column} NOT BETWEEN {a} AND {d}",
        f"{column} IN ({a}, {c}, {d})",
        f"({column} > {a} AND {column} <= {b} OR {column} > {d})",
    ]
    if isinstance(values[0], str):
        forms.append(f"{column} LIKE {literal(values[1][:2] + '%')}")
    return rng.choice(forms)


def is_same(ours: object, theirs: object) -> bool:
    if isinstance(theirs, datetime.datetime) and isinstance(ours, str):
        return datetime.datetime.fromisoformat(ours) == theirs
    if isinstance(theirs, float) and isinstance(ours, float):
        return math.isclose(ours, theirs, rel_tol=1e-12)
    return ours == theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--knapdb", type=Path, required=True, help="the program")
    parser.add_argument("--queries", type=int, default=600)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    rng, peer = random.Random(args.seed), duckdb.connect()
    peer.execute("CREATE TABLE t AS FROM read_parquet(?)", [str(args.file)])
    some_rows = f"SELECT {', '.join(FILTERED)} FROM t ORDER BY hash(rowid) LIMIT {SAMPLE_ROWS}"
    sample = peer.execute(some_rows).fetchall()
    filters = [
        [random_filter(rng, sample) for _ in range(rng.choice([1, 1, 2]))] for _ in range(args.queries)
    ]
    queries = [rng.choice(SHAPES).format(" AND ".join(terms)) for terms in filters]

    with CommandLine(args.knapdb, args.file) as knapdb:
        began = time.perf_counter()
        answers = knapdb.ask(queries)
        our_seconds = time.perf_counter() - began
        [indexes] = knapdb.ask(["SELECT column_name, state, bytes, queries FROM knapdb_indexes"])
    began = time.perf_counter()
    expected = [peer.execute(query).fetchall() for query in queries]
    their_seconds = time.perf_counter() - began

    for query, ours, theirs in zip(queries, answers, expected, strict=True):
        our_cells = [cell for row in ours for cell in row.values()]
        their_cells = [cell for row in theirs for cell in row]
        if len(our_cells) != len(their_cells) or not all(map(is_same, our_cells, their_cells)):
            raise SystemExit(f"The answers differ: {query}\nKnapDB: {ours[:3]}\nDuckDB: {theirs[:3]}")
    print(f"{len(queries)} answers agree, with {sum(map(len, answers))} rows in all.")
    print(f"KnapDB took {our_seconds:.2f} s, DuckDB {duckdb.__version__} {their_seconds:.2f} s.")
    for index in indexes:
        print("{column_name:10}{state:10}{bytes:12} bytes{queries:6} queries".format(**index))


if __name__ == "__main__":
    main()
