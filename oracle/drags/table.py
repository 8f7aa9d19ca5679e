"""A table of awkward columns, which both engines make from the same arithmetic, and changes to it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from random import Random

PRIMES = (7919, 104729, 15485863, 32452843, 49979687, 67867967)
START = datetime(2023, 10, 20)
SECONDS = 200 * 86400
LONG = "a long name that all of them share, "


@dataclass(frozen=True)
class Subject:
    """Something that can be filtered."""

    sql: str
    value: Callable[[float], str]
    """A literal, for a place from 0 to 1 in its range."""


def _time(place: float) -> datetime:
    return START + timedelta(seconds=int(place * SECONDS))


def _whole(low: int, high: int) -> Callable[[float], str]:
    return lambda place: str(low + int(place * (high - low)))


SUBJECTS = (
    Subject("small", _whole(-22, 42)),
    Subject("small", lambda place: f"{place * 64 - 22:.2f}"),
    Subject("small", lambda place: f"{int(place * 60)} - 20"),
    Subject("mid", _whole(-100, 3100)),
    Subject("wide", _whole(-(2**60), 2**60)),
    Subject("tail", lambda place: str(int(2 ** (place * 40)))),
    Subject("id", _whole(0, 20_000)),
    Subject("x", lambda place: f"{round(place * 4400) / 4 - 550}"),
    Subject("x", lambda place: repr(place * 1100 - 550)),
    Subject("odd", lambda place: f"{place * 120 - 60:.1f}"),
    Subject("single", lambda place: f"{round(place * 800) / 8 - 50}"),
    Subject("price", lambda place: f"{place * 1000:.2f}"),
    Subject("d", lambda place: f"DATE '{_time(place).date()}'"),
    Subject("d", lambda place: f"DATE '2023-10-20' + INTERVAL {int(place * 200)} DAY"),
    Subject("ts", lambda place: f"TIMESTAMP '{_time(place)}'"),
    Subject("ts", lambda place: f"'{_time(place):%Y-%m-%d %H:%M}'"),
    Subject("ts", lambda place: f"DATE '{_time(place).date()}' + INTERVAL '1 day'"),
    Subject("tz", lambda place: f"TIMESTAMPTZ '{_time(place)}+00:00'"),
    Subject("s", lambda place: f"'k{int(place * 45)}'"),
    Subject("name", lambda place: f"'{LONG}{int(place * 700)}'"),
    Subject("tag", lambda place: f"'t{int(place * 9)}'"),
    Subject("extract(hour FROM ts)", _whole(0, 25)),
    Subject("extract(hour FROM tz)", _whole(0, 25)),
    Subject("floor(x / 50.0)", _whole(-11, 12)),
    Subject("CAST(ts AS DATE)", lambda place: f"DATE '{_time(place).date()}'"),
    Subject("upper(s)", lambda place: f"'K{int(place * 45)}'"),
    Subject("small * mid", _whole(-60_000, 120_000)),
    Subject("x + mid", lambda place: f"{place * 4000 - 500:.2f}"),
    Subject("length(name)", _whole(36, 41)),
)


class Rows:
    """The expression of each column, over the row number `i`."""

    def __init__(self, rng: Random) -> None:
        def draw(count: int) -> str:
            return f"((i * {rng.choice(PRIMES)} + {rng.randrange(1000)}) % 1000003 % {count})"

        def holed(sql: str) -> str:
            return sql if rng.random() < 0.5 else f"CASE WHEN {draw(rng.choice([3, 50]))} > 0 THEN {sql} END"

        def time(kind: str) -> str:
            seconds = "i * 400" if rng.random() < 0.3 else f"{draw(999_983)} * 17"
            return f"{kind} '{START}' + INTERVAL 1 SECOND * CAST({seconds} AS INT)"

        odd = "WHEN 0 THEN 'NaN' WHEN 1 THEN 'inf' WHEN 2 THEN '-inf' WHEN 3 THEN '-0.0'"
        columns = {
            "small": f"CAST({draw(60)} - 20 AS {rng.choice(['SMALLINT', 'INT', 'BIGINT'])})",
            "mid": f"CAST({draw(3000)} AS INT)",
            "wide": f"({draw(999_983)} - 500000) * 2199023255553",
            "tail": f"CAST(1 AS BIGINT) << CAST({draw(40)} AS BIGINT)",
            "x": f"CAST({draw(4001)} - 2000 AS DOUBLE) / 4",
            "odd": f"CAST(CASE {draw(30)} {odd} ELSE CAST({draw(101)} - 50 AS VARCHAR) END AS DOUBLE)",
            "single": f"CAST(CAST({draw(801)} - 400 AS DOUBLE) / 8 AS REAL)",
            "price": f"CAST(CAST({draw(4000)} AS DOUBLE) / 4 AS DECIMAL({rng.choice([9, 18, 24])}, 2))",
            "d": f"CAST(DATE '{START.date()}' + CAST({draw(200)} AS INT) AS DATE)",
            "ts": time("TIMESTAMP"),
            "tz": time("TIMESTAMPTZ"),
            "s": f"'k' || CAST({draw(rng.choice([4, 40, 300]))} AS VARCHAR)",
            "name": f"'{LONG}' || CAST({draw(700)} AS VARCHAR)",
            "tag": f"'t' || CAST({draw(8)} AS VARCHAR)",
            "flag": f"{draw(3)} = 0",
        }
        self.columns = {"id": "i"} | {name: holed(sql) for name, sql in columns.items()}
        self.has_dictionary = rng.random() < 0.5

    def select(self, first: int, count: int, *, is_knapdb: bool) -> str:
        columns = dict(self.columns)
        if is_knapdb and self.has_dictionary:
            columns["tag"] = f"arrow_cast({columns['tag']}, 'Dictionary(Int32, Utf8)')"
        listed = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
        return f"SELECT {listed} FROM range({first}, {first + count}) AS r(i)"


def change(rng: Random, rows: Rows) -> tuple[str, str]:
    """One statement, as DuckDB and as KnapDB take it."""

    def both(start: str, count: int) -> tuple[str, str]:
        first = rng.randrange(30_000)
        theirs, ours = (f"{start} {rows.select(first, count, is_knapdb=own)}" for own in (False, True))
        return theirs, ours

    some = f"id % {rng.choice([2, 7, 997])} = {rng.randrange(2)}"
    same = rng.choice(
        [
            f"DELETE FROM t WHERE {some}",
            f"DELETE FROM t WHERE small = {rng.randrange(-20, 40)}",
            f"UPDATE t SET small = small + 1, s = 'new', x = x + 700 WHERE {some}",
            f"SET timezone = '{rng.choice(['UTC', 'Asia/Kathmandu', 'America/New_York', 'Europe/Oslo'])}'",
            f"CREATE OR REPLACE VIEW v AS SELECT * FROM t WHERE mid % {rng.randrange(2, 5)} <> 1",
        ]
    )
    return rng.choices(
        [
            (same, same),
            both("INSERT INTO t", rng.choice([1, 50, 3000])),
            both("CREATE OR REPLACE TABLE t AS", 2000),
        ],
        [10, 5, 1],
    )[0]
