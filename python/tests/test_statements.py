"""Parameters, results and DB-API."""

import datetime as dt
import doctest
import re
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import knapdb

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, -(2**63), 2**64 - 1, 10**37, 0.1, float("inf"), "it's ?; --\0é", b"\0\xff"),
        *(Decimal("-0.0010"), Decimal("1E+3"), Decimal("9" * 38), dt.date(1, 1, 1), dt.time(23, 59, 59, 1)),
        *(dt.datetime(1969, 12, 31, 23, 59, 59, 5), dt.datetime(2024, 7, 1, tzinfo=ZoneInfo("Asia/Kolkata"))),
        *(
            dt.timedelta(-3, 2, 1),
            np.int8(3),
            np.float32(0.5),
            np.datetime64("2024-01-02T03:04:05.000006"),
        ),
        pd.Timestamp("2024-01-02 03:04", tz="Europe/Paris"),
    ],
)
def test_a_parameter_comes_back_as_it_went(db, value):
    assert db.sql("SELECT ?", [value]).fetchall() == [(value,)]
    assert db.sql("SELECT :v AS a, $v AS b, ':v'", {"v": value, "other": 1}).fetchone() == (
        value,
        value,
        ":v",
    )


def test_a_timestamp_keeps_its_zone(db):
    [(moment,)] = db.sql("SELECT TIMESTAMP '2024-07-01 12:00:00' AT TIME ZONE 'Europe/Berlin'")
    assert (moment.isoformat(), moment.tzinfo) == ("2024-07-01T12:00:00+02:00", ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize(
    ("call", "kind", "cause"),
    [
        (lambda db: db.sql("SELEC 1"), knapdb.ProgrammingError, "syntax error"),
        (lambda db: db.sql(None), knapdb.ProgrammingError, "must be a str"),
        (lambda db: db.sql("SELECT '\ud800'"), knapdb.ProgrammingError, "Unicode"),
        (lambda db: db.sql("SELECT ?"), knapdb.ProgrammingError, "takes 1 parameter"),
        (lambda db: db.sql("SELECT ?", "x"), knapdb.ProgrammingError, "a list or a dict"),
        (lambda db: db.sql("SELECT :a", {"b": 1}), knapdb.ProgrammingError, 'parameter "a"'),
        (lambda db: db.sql("SELECT ?", [object()]), knapdb.ProgrammingError, "no type for this object"),
        (lambda db: db.sql("SELECT ?", [10**38]), knapdb.DataError, "38 digits"),
        (lambda db: db.sql("SELECT CAST('x' AS INT)"), knapdb.DataError, "'x'"),
        (lambda db: db.sql("SELECT CAST(4000000 AS DATE) AS d").fetchall(), knapdb.DataError, 'column "d"'),
        (lambda db: db.cursor().fetchone(), knapdb.ProgrammingError, "no statement"),
        (lambda db: knapdb.connect(thread=2), knapdb.ProgrammingError, "threads"),
    ],
)
def test_every_error_is_ours_and_names_its_cause(db, call, kind, cause):
    with pytest.raises(kind, match=cause):
        call(db)
    assert db.sql("SELECT 1").fetchone() == (1,)


def test_a_cursor_follows_db_api(db):
    cursor = db.cursor()
    assert (cursor.description, cursor.rowcount) == (None, -1)
    assert cursor.execute("CREATE TABLE t (a INT NOT NULL, s TEXT)").description is None
    assert cursor.executemany("INSERT INTO t VALUES (?, ?)", [(n, str(n)) for n in range(5)]).rowcount == 5
    cursor.execute("SELECT * FROM t")
    assert [column[:2] for column in cursor.description] == [("a", knapdb.NUMBER), ("s", knapdb.STRING)]
    assert cursor.description[0][1] != knapdb.STRING
    assert (cursor.fetchone(), cursor.fetchmany(2)) == ((0, "0"), [(1, "1"), (2, "2")])
    assert (list(cursor), cursor.fetchall(), cursor.fetchone()) == ([(3, "3"), (4, "4")], [], None)
    cursor.close()
    with pytest.raises(knapdb.InterfaceError, match="closed"):
        cursor.fetchall()


def test_a_rollback_never_claims_to_undo(db):
    db.sql("CREATE TABLE t AS VALUES (1)")
    with pytest.raises(knapdb.NotSupportedError):
        db.rollback()
    assert db.sql("SELECT * FROM t").rowcount == 1
    db.rollback()


def test_rows_are_fetched_across_batches(db):
    result = db.sql("SELECT * FROM range(20000)")
    assert [row for _ in range(8) for row in result.fetchmany(3000)] == [(n,) for n in range(20000)]


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_and_polars_read_through_a_connection(db):
    columns = {"a": [1, 2], "s": ["x", "y"], "d": [dt.date(2024, 1, 2)] * 2, "f": [0.5, 1.0]}
    db.register("t", columns)
    query = "SELECT * FROM t WHERE a > ?"
    assert pd.read_sql(query, db, params=[0]).to_dict("list") == columns
    assert [len(part) for part in pd.read_sql("SELECT :n FROM t", db, params={"n": 1}, chunksize=1)] == [1, 1]
    assert pl.read_database(query, db, execute_options={"parameters": [0]}).equals(pl.DataFrame(columns))
    assert db.sql(query, [0]).to_polars().equals(pl.DataFrame(columns))
    frame = db.sql(query, [0]).to_pandas()
    frame.loc[0, "a"] = 9
    assert (frame["a"].tolist(), db.sql("SELECT sum(a) FROM t").fetchone()) == ([9, 2], (3,))


def test_text_stays_text_when_drawn(db):
    result = db.sql('SELECT ? AS "<i>", 12 AS num', ["<b>\x1b[2J\u202e漢"])
    assert repr(result).splitlines() == [
        "┌────────────────────┬─────┐",
        "│ <i>                │ num │",
        "├────────────────────┼─────┤",
        "│ <b>\\x1b[2J\\u202e漢 │  12 │",
        "└────────────────────┴─────┘",
        "1 row",
    ]
    assert re.findall(r">([^<]+)</t[hd]>", result._repr_html_())[::2] == [
        "&lt;i&gt;",
        "&lt;b&gt;\\x1b[2J\\u202e漢",
    ]
    assert repr(db.sql("SELECT * FROM range(5000)")).endswith("5,000 rows, the first 40 shown")


def test_the_documented_examples_run(python):
    assert doctest.testmod(knapdb) == (0, 4)
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert python(example) == re.findall(r"^print.*  # (.*)$", example, re.MULTILINE)
