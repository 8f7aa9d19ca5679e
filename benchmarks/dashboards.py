"""Dashboards of several shapes, each from cold, beside the peers. Three filters take turns to be dragged."""

import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import engines
import page

MOVES_A_DRAG = 100
START, DAYS = datetime(2001, 1, 1), 180
SHAPES = {
    "Top strings": (
        "SELECT origin, count(*) AS n, avg(delay) AS mean FROM t WHERE {} GROUP BY origin ORDER "
        "BY n DESC, origin LIMIT 10"
    ),
    "Days": (
        "SELECT CAST(date AS DATE) AS day, count(*) AS n, max(delay) AS worst FROM t WHERE {} GROUP BY day"
    ),
    "Heat map": (
        "SELECT extract(hour FROM date) AS hour, floor(distance / 250.0) AS far, avg(delay) AS "
        "mean FROM t WHERE {} GROUP BY hour, far"
    ),
    "Tiles": (
        "SELECT count(*) AS n, count(*) FILTER (WHERE delay > 15) AS late, sum(CASE WHEN delay < "
        "0 THEN distance ELSE 0 END) AS early, stddev(delay) AS spread FROM t WHERE {}"
    ),
    "Inside WITH": (
        "WITH shown AS (SELECT lower(destination) AS place, delay * distance AS weight FROM t "
        "WHERE origin LIKE '%A%' AND {}) SELECT place, avg(weight) AS mean FROM shown GROUP BY "
        "place HAVING count(*) > 10"
    ),
    "Routes": (
        "SELECT origin, destination, count(*) AS n FROM t WHERE {} GROUP BY origin, destination "
        "ORDER BY n DESC, origin, destination LIMIT 20"
    ),
}


def flights(file: Path | None, rows: int) -> pa.Table:
    rng = np.random.default_rng(1)
    if file:
        real = pq.read_table(file, columns=["date", "delay", "distance", "origin", "destination"])
        return real.combine_chunks().take(rng.integers(len(real), size=rows))
    codes = pa.array(["".join(rng.choice(list("ABCDEFGHIJKL"), 3)) for _ in range(230)])
    airports = [codes.take((rng.random(rows) ** 3 * len(codes)).astype(np.int32)) for _ in range(2)]
    return pa.table(
        {
            "date": np.datetime64(START, "us")
            + rng.integers(DAYS * 1440, size=rows).astype("timedelta64[m]"),
            "delay": (rng.exponential(25, rows) - 18).astype(np.int64),
            "distance": (rng.gamma(2, 380, rows) + 30).astype(np.int64),
            "origin": airports[0],
            "destination": airports[1],
        }
    )


def filters(moves: int) -> list[str]:
    rng, terms, all_moves = np.random.default_rng(2), dict[int, str](), list[str]()
    start = 0.0
    for move in range(moves):
        dragged, step = move // MOVES_A_DRAG % 3, move % MOVES_A_DRAG
        start = 0.1 * rng.random() if step == 0 else start + rng.uniform(0, 0.003)
        ends = start, start + 0.5
        days = [START + timedelta(seconds=int(end * DAYS * 86400)) for end in ends]
        terms[dragged] = [
            "distance BETWEEN {} AND {}".format(*(int(end * 2500) for end in ends)),
            "date >= CAST('{}' AS TIMESTAMP) AND date < CAST('{}' AS TIMESTAMP)".format(*days),
            "delay BETWEEN {} AND {}".format(*(int(end * 300) - 60 for end in ends)),
        ][dragged]
        all_moves.append(" AND ".join(terms.values()))
    return all_moves


def main() -> None:
    parser = page.arguments(__doc__)
    parser.add_argument(
        "--flights", type=Path, help="Parquet with date, delay, distance, origin and destination"
    )
    parser.add_argument("--rows", type=page.positive, default=30_000_000)
    parser.add_argument("--moves", type=page.positive, default=600)
    parser.add_argument("--sample", type=page.positive, default=12, help="moves that the peers are asked")
    args = parser.parse_args()

    tables = {"t": flights(args.flights, args.rows)}
    duckdb, polars = engines.duckdb(tables), engines.polars(tables)
    engines.warm_memory(tables["t"].nbytes)
    rows = [["Shape", "First: KnapDB", "DuckDB", "Polars", "All: KnapDB", "DuckDB", "Times KnapDB's"]]
    for name, shape in SHAPES.items():
        queries, runs = [shape.format(terms) for terms in filters(args.moves)], list[engines.Run]()
        sample = queries[:: max(1, args.moves // args.sample)]
        for ask, own in (engines.knapdb(tables), queries), (duckdb, sample), (polars, sample[:1]):
            runs.append(engines.Run(0))
            for sql in own:
                began = time.perf_counter()
                runs[-1].answers.append(ask(sql))
                runs[-1].seconds.append(time.perf_counter() - began)
        ours = dict(zip(queries, runs[0].answers, strict=True))
        engines.check("KnapDB or DuckDB", runs[1], sample, [ours[sql] for sql in sample])
        totals = [run.total_s(args.moves) for run in runs[:2]]
        firsts = [run.seconds[0] for run in runs]
        rows.append([name, *map(page.duration, [*firsts, *totals]), page.times(totals[1] / totals[0])])
    page.table("dashboards", rows, args.write)


if __name__ == "__main__":
    main()
