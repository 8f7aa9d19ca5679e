"""One seed's table, settings and dashboards."""

import re
import time
from collections import Counter
from dataclasses import dataclass, field
from random import Random

from ..engines import Database
from ..outcomes import Comparer, Failure, shown
from .dashboard import Dashboard
from .table import Rows, change

# A variance of values that are all alike is rounding noise, and its root is far more.
COMPARER = Comparer(relative=1e-9, absolute=1e-5)
DASHBOARDS = 3
FRAMES = 40
EXPLAINED_SHARE = 0.1
# Long enough for idle time to prepare the next drag.
PAUSE_SECONDS = 0.13
SETTINGS = {
    "min_index_rows": ["0", "0", "200", "200", "3000"],
    "budget": ["1.2", "1.2", "1.2", "1", "20us", "10s"],
    "index_memory": ["1GB", "1GB", "1GB", "400KB", "2MB"],
    "threads": ["1", "3"],
    "strategy": ["auto"] * 12 + ["scan", "crack"],
}


@dataclass
class Findings:
    verdicts: Counter[str] = field(default_factory=Counter)
    served: Counter[str] = field(default_factory=Counter)
    """Among the queries that were also explained."""
    faults: list[str] = field(default_factory=list)


def _note_plan(knapdb: Database, sql: str, served: Counter[str]) -> None:
    plan = str(knapdb.query(f"EXPLAIN ANALYZE {sql}"))
    kinds = {kind for kinds in re.findall(r"served by \[(.*?)\]", plan) for kind in kinds.split(", ")}
    marks = {"index": r"index=\w+ \(", "cover": "rows_covered", "DataFusion, when declined": "hashed since"}
    kinds |= {kind for kind, mark in marks.items() if re.search(mark, plan)}
    served.update(["explained", *(kinds or ["a pass" if "KnapTotals" in plan else "DataFusion, as planned"])])


def run(seed: int, knapdb: Database, duckdb: Database, findings: Findings) -> None:
    """Stops at the seed's first fault, and notes the statements that lead to it."""
    rng, script = Random(seed), list[str]()

    def make(theirs: str, ours: str) -> None:
        script.append(ours)
        for outcome in duckdb.change(theirs) if theirs else [], knapdb.change(ours):
            if isinstance(outcome, Failure):
                raise RuntimeError(f"seed {seed}: {ours}: {outcome.message}")

    for database in knapdb, duckdb:
        database.reset()
    for name, values in SETTINGS.items():
        make("", f"SET knapdb.{name} = '{rng.choice(values)}'")
    rows, count = Rows(rng), rng.choices([3, 900, 5000, 20_000, 140_000], [1, 10, 20, 8, 1])[0]
    make(*(f"CREATE TABLE t AS {rows.select(0, count, is_knapdb=own)}" for own in (False, True)))
    make(*["CREATE VIEW v AS SELECT * FROM t"] * 2)

    for dashboard in [Dashboard(rng) for _ in range(DASHBOARDS)]:
        for _ in range(FRAMES):
            if rng.random() < 0.04:
                make(*change(rng, rows))
            time.sleep(PAUSE_SECONDS if rng.random() < 0.005 else 0)
            dashboard.move()
            for sql, is_ordered in dashboard.frame():
                if rng.random() < EXPLAINED_SHARE:
                    _note_plan(knapdb, sql, findings.served)
                expected, actual = duckdb.query(sql), knapdb.query(sql)
                if isinstance(expected, Failure):
                    findings.verdicts["DuckDB fails"] += 1
                elif not isinstance(actual, Failure) and COMPARER.agree(expected, actual, ordered=is_ordered):
                    findings.verdicts["same"] += 1
                else:
                    findings.verdicts["refused" if isinstance(actual, Failure) else "different"] += 1
                    if not isinstance(actual, Failure):
                        expected, actual = (
                            [row for row in own if row not in other] or own
                            for own, other in [(expected, actual), (actual, expected)]
                        )
                    lines = [f"-- seed {seed}", *(f"{line};" for line in [*script, sql])]
                    findings.faults.append(
                        "\n".join([*lines, f"-- duckdb: {shown(expected)}", f"-- knapdb: {shown(actual)}"])
                    )
                    return
