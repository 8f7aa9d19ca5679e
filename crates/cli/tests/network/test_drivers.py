"""asyncpg, which asks for types first and speaks binary, and node-postgres, which sends text with no types.

Each test runs on PostgreSQL too. `NODE_PATH` says where Node's `pg` is.
"""

import asyncio
import datetime as dt
import json
import os
import subprocess
import uuid
from decimal import Decimal
from pathlib import Path

import asyncpg
import pytest

NOON = dt.datetime(2024, 1, 2, 12, tzinfo=dt.UTC)
VALUES = {
    "boolean": True,
    "smallint": -(2**15),
    "integer": 2**31 - 1,
    "bigint": -(2**63),
    "real": 0.5,
    "double precision": float("-inf"),
    "decimal(38, 8)": Decimal("9" * 30 + ".00000001"),
    "text": "a''b \\ é",
    "bytea": b"\0''\xff",
    "date": dt.date(1, 2, 3),
    "time": dt.time(1, 2, 3, 4),
    "timestamp": dt.datetime(1969, 12, 31, 23, 59, 59, 999_999),
    "timestamptz": NOON,
    "interval": dt.timedelta(-1, 2, 3),
}


def with_asyncpg(server, work, **options):
    async def main():
        connection = await asyncpg.connect(server.url, **options)
        try:
            await work(connection)
        finally:
            await connection.close()

    asyncio.run(main())


@pytest.mark.parametrize("settings", [{}, {"timezone": "America/New_York"}])
def test_asyncpg_stores_and_finds_every_type(either, settings):
    async def work(connection):
        cases = [*VALUES.items(), *((f"{name}[]", [value, None]) for name, value in VALUES.items())]
        for at, (name, value) in enumerate(cases):
            await connection.execute(f"CREATE TABLE t{at} (id integer, a {name})")
            await connection.executemany(f"INSERT INTO t{at} VALUES ($1, $2)", [(1, value), (2, None)])
            assert await connection.fetch(f"SELECT a FROM t{at} ORDER BY id") == [(value,), (None,)], name
            assert await connection.fetchval(f"SELECT $1::{name}", value) == value, name
            if name in VALUES:
                for test, given in [("$1", value), ("ANY($1)", [value])]:
                    assert await connection.fetch(f"SELECT id FROM t{at} WHERE a = {test}", given) == [
                        (1,)
                    ], name

    with_asyncpg(either, work, server_settings=settings)


def test_asyncpg_names_a_type_by_a_cast(either):
    async def work(connection):
        for name, value in [
            ("numeric", Decimal("0.123456789012345")),
            ("numeric[]", [Decimal("1.5"), Decimal("2.25")]),
            ("timestamp", dt.datetime(9999, 1, 1)),
            ("uuid", uuid.UUID(int=7)),
            ("uuid[]", [uuid.UUID(int=7)]),
            ("jsonb", '{"a": 1}'),
        ]:
            assert await connection.fetchval(f"SELECT $1::{name}", value) == value
            assert await connection.fetchval(f"SELECT $1::{name}", None) is None

    with_asyncpg(either, work)


def test_asyncpg_prepares_anew_when_a_table_is_replaced(either):
    async def work(connection):
        await connection.execute("CREATE TABLE t AS SELECT 1 AS a")
        held = await connection.prepare("SELECT a FROM t")
        assert await held.fetchval() == await connection.fetchval("SELECT a FROM t") == 1
        await connection.execute("DROP TABLE t; CREATE TABLE t AS SELECT 1.5::float8 AS a")
        assert await connection.fetchval("SELECT a FROM t") == 1.5
        with pytest.raises(asyncpg.InvalidCachedStatementError):
            await held.fetchval()

    with_asyncpg(either, work)


def test_asyncpg_reads_two_cursors_in_turn(either):
    async def work(connection):
        query = "SELECT a FROM generate_series(1, 20000) u(a) WHERE a > $1 ORDER BY a"
        async with connection.transaction(readonly=True):
            low, high = await connection.cursor(query, 0), await connection.cursor(query, 19_998)
            assert (await low.fetch(2), await high.fetch(5)) == ([(1,), (2,)], [(19_999,), (20_000,)])
            assert [a for (a,) in await low.fetch(30_000)] == list(range(3, 20_001))

    with_asyncpg(either, work)


def test_asyncpg_s_pool_resets_a_connection(either):
    async def main():
        async with asyncpg.create_pool(either.url, min_size=1, max_size=1) as pool:
            await pool.execute("SET TIME ZONE 'Asia/Tokyo'")
            return await pool.fetchval("SHOW timezone")

    assert asyncio.run(main()) == "UTC"


def with_node(server, statements):
    """For each statement its rows, or its error's code. Node's own zone is Kolkata's."""
    done = subprocess.run(
        ["node", Path(__file__).parent / "node" / "ask.js", server.url],
        input=json.dumps(statements),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=300,
        env={"PATH": os.environ["PATH"], "NODE_PATH": os.environ["NODE_PATH"], "TZ": "Asia/Kolkata"},
    )
    return json.loads(done.stdout)


def test_node_stores_and_finds_every_type(either):
    moment = {"date": "2024-01-02T12:00:00.123Z"}
    cases = [
        *(("boolean", False), ("integer", -(2**31)), ("bigint", str(2**63 - 1)), ("real", 0.1)),
        *(
            ("double precision", 1e-7),
            ("double precision", "-Infinity"),
            ("decimal(32, 2)", "9" * 30 + ".25"),
        ),
        *(("text", "a''b \\ é"), ("bytea", {"hex": "0027275cff"}), ("time", "01:02:03.000004")),
        *(("date", {"date": "2024-01-01T18:30:00.000Z"}), ("timestamp", moment), ("timestamptz", moment)),
        *(("text[]", ["a''b", None, "NULL", '",\\']), ("integer[]", [1, None]), ("timestamptz[]", [moment])),
        ("bytea[]", [{"hex": "00ff"}]),
    ]
    statements, expected = [], []
    for at, (name, value) in enumerate(cases):
        statements += [
            [f"CREATE TABLE t{at} (a {name})", []],
            [f"INSERT INTO t{at} VALUES ($1), ($2)", [value, None]],
            [f"SELECT a FROM t{at} WHERE a = $1", [value]],
            [f"SELECT a FROM t{at} WHERE a IS NULL", []],
        ]
        expected += [[], [], [[value]], [[None]]]
    assert with_node(either, statements) == expected


def test_node_s_parameters_take_the_types_of_their_places(either):
    page = "SELECT a FROM t WHERE a + $1 > 3 AND (a > 0) = $2 AND a = ANY($3) ORDER BY a LIMIT $4"
    steps = [
        (["CREATE TABLE t (a integer)", []], []),
        (["INSERT INTO t VALUES (1), (2), (10)", []], []),
        ([page, [2, True, [1, 2, 10], 1], "page"], [[2]]),
        ([page, [0, True, [2, 10], 5], "page"], [[10]]),
        ([page, [0, True, [], None], "page"], []),
        ([page, ["one", True, [], 5], "page"], "22P02"),
        (
            ["SELECT $1::interval, CAST(NULL AS interval)", ["1 mon -2 days"]],
            [[{"months": 1, "days": -2}, None]],
        ),
        (["SELECT $1::json", [{"a": ["''"]}]], [[{"a": ["''"]}]]),
    ]
    assert with_node(either, [statement for statement, _ in steps]) == [answer for _, answer in steps]
