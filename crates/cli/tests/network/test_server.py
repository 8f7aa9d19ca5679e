"""`knapdb serve`, as psql, psycopg and SQLAlchemy meet it."""

import datetime as dt
import random
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import psycopg
import pytest
import sqlalchemy
from psycopg import errors

ROWS = 200_000


@pytest.fixture
def server(start, tmp_path):
    (tmp_path / "t.csv").write_text("id,Name,day,price\n1,ann,2024-01-02,1.5\n2,,,\n")
    return start("serve", tmp_path / "t.csv", "--set", "background=false")


def shuffled(connection):
    connection.execute(f"CREATE TABLE big AS SELECT value * 7919 % {ROWS} AS a FROM range({ROWS})")


def test_psql_queries_and_describes(server):
    assert "live in memory" in "".join(server.notices)
    assert server.psql("SELECT * FROM t; SELECT count(*) FROM t") == "1|ann|2024-01-02|1.5\n2|||\n2\n"
    assert server.psql(r"\dt").split("|")[:3] == ["public", "t", "table"]
    columns = [line.split("|")[:2] for line in server.psql(r"\d t").splitlines()]
    assert columns == [["id", "bigint"], ["Name", "text"], ["day", "date"], ["price", "double precision"]]


def test_sqlalchemy_reflects_and_queries(server):
    engine = sqlalchemy.create_engine(server.url.replace("postgresql", "postgresql+psycopg"))
    metadata = sqlalchemy.MetaData()
    metadata.reflect(engine)
    [table] = metadata.tables.values()
    types = {column.name: column.type.python_type for column in table.columns}
    assert types == {"id": int, "Name": str, "day": dt.date, "price": float}
    inspector = sqlalchemy.inspect(engine)
    assert (inspector.has_table("t"), inspector.has_table("u"), inspector.get_schema_names()) == (
        True,
        False,
        ["public"],
    )
    with engine.connect() as connection:
        assert connection.execute(sqlalchemy.select(table.c.Name).where(table.c.id < 2)).all() == [("ann",)]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("mark", ["%t", "%b"])
def test_values_come_back_as_they_went(server, mark, binary):
    values = [
        *(
            None,
            True,
            7,
            -(2**63),
            0.1,
            "it's; é",
            "",
            b"\0\xff",
            Decimal("-0.0012"),
            Decimal("12345678901234.50"),
        ),
        *(
            dt.date(1969, 12, 31),
            dt.time(1, 2, 3, 4),
            dt.datetime(2024, 1, 2, 3, 4, 5, 6),
            dt.timedelta(1, 2, 3),
        ),
    ]
    with server.connect() as connection:
        for value in values:
            assert connection.execute(f"SELECT {mark}", [value], binary=binary).fetchall() == [(value,)]
        connection.execute("CREATE TABLE d (n DECIMAL(6, 2), day DATE, at TIMESTAMP)")
        row = (Decimal("1.25"), dt.date(2024, 1, 2), dt.datetime(2024, 1, 2, 3))
        connection.cursor().executemany(f"INSERT INTO d VALUES ({mark}, {mark}, {mark})", [row, (None,) * 3])
        assert connection.execute("SELECT * FROM d", binary=binary).fetchall() == [row, (None,) * 3]
        # A parameter is not rounded to its column.
        for condition, value, count in [
            ("n =", Decimal("1.251"), 0),
            ("n <", Decimal("1.251"), 1),
            ("day =", "2024-01-02", 1),
            ("at =", dt.datetime(2024, 1, 2, 4, tzinfo=dt.timezone(dt.timedelta(hours=1))), 1),
            ("n =", None, 0),
        ]:
            assert connection.execute(
                f"SELECT count(*) FROM d WHERE {condition} {mark}", [value]
            ).fetchone() == (count,)


@pytest.mark.parametrize("binary", [False, True])
def test_narrow_integers_and_odd_zones_arrive_unchanged(server, binary):
    with server.connect() as connection:
        connection.execute("SET TIME ZONE 'Asia/Kolkata'")
        query = "SELECT -5::tinyint, [1::tinyint], timestamptz '2020-01-01 00:00:00+00'"
        assert connection.execute(query, binary=binary).fetchone() == (
            -5,
            [1],
            dt.datetime(2020, 1, 1, tzinfo=dt.UTC),
        )
        with pytest.raises(psycopg.DataError):
            connection.execute("SELECT arrow_cast(2000000000, 'Date32')", binary=binary)


def test_a_statement_is_described_before_its_values_are_known(server):
    with server.connect() as connection:
        raw = connection.pgconn
        raw.prepare(b"s", b"SELECT name, price * $2::float8 FROM t WHERE id = $1")
        described = raw.describe_prepared(b"s")
        assert [described.param_type(at) for at in range(2)] == [20, 701]
        assert [described.ftype(at) for at in range(2)] == [25, 701]
        result = raw.exec_prepared(b"s", [(1).to_bytes(8), b"2"], [1, 0])
        assert (result.get_value(0, 0), float(result.get_value(0, 1))) == (b"ann", 3.0)


def test_clients_share_tables_and_indexes_and_keep_their_settings(server):
    def ask(seed):
        rng = random.Random(seed)
        with server.connect() as connection:
            for low in (rng.randrange(ROWS - 100) for _ in range(12)):
                answer = connection.execute(
                    "SELECT sum(a) FROM big WHERE a BETWEEN %s AND %s", [low, low + 99]
                )
                assert answer.fetchone() == (sum(range(low, low + 100)),)

    with server.connect() as one, server.connect() as other:
        shuffled(one)
        one.execute("SET knapdb.strategy = scan; SET knapdb.budget = 9; SET TIME ZONE 'Asia/Tokyo'")
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(ask, range(8)))
        for connection, strategy, zone, queries in [
            (one, "scan", "Asia/Tokyo", 96),
            (other, "auto", "UTC", 97),
        ]:
            assert connection.execute("SELECT count(*) FROM big WHERE a < %s", [5]).fetchone() == (5,)
            assert connection.execute("SELECT queries FROM knapdb_indexes").fetchall() == [(queries,)]
            assert connection.execute("SHOW knapdb.strategy").fetchone()[1] == strategy
            assert connection.execute("SHOW timezone").fetchone() == (zone,)
        assert other.execute("SHOW knapdb.budget").fetchone()[1] == "1.2"


def test_one_client_s_cached_plan_follows_another_s_change(server):
    with server.connect() as reader, server.connect() as writer:
        for number in (1, 2):
            writer.execute(f"CREATE OR REPLACE TABLE u AS SELECT {number} AS a")
            assert [reader.execute("SELECT sum(a) FROM u WHERE a > 0").fetchone() for _ in range(4)] == [
                (number,)
            ] * 4


def test_a_rollback_never_claims_to_undo(server):
    with server.connect(autocommit=False) as connection:
        connection.execute("SELECT 1")
        connection.rollback()
        assert connection.execute("DELETE FROM t WHERE id = %s", [2]).rowcount == 1
        with pytest.raises(errors.FeatureNotSupported, match="nothing was rolled back"):
            connection.rollback()
        with pytest.raises(errors.UndefinedColumn):
            connection.execute("SELECT nothing FROM t")
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (1,)


def test_an_error_among_the_rows_stops_the_statements_after_it(server):
    with server.connect() as connection:
        with pytest.raises(psycopg.DataError, match="zero"):
            connection.execute("SELECT 1 / (value - 20000) FROM range(30000); DROP TABLE t")
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (2,)


def test_a_query_that_only_looks_like_one_on_the_catalog_is_left_alone(server):
    with server.connect() as connection:
        query = (
            "SELECT (SELECT max(u.id) FROM t u WHERE u.id = t.id) AS pg_id, 1 AS version FROM t ORDER BY 1"
        )
        assert connection.execute(query).fetchall() == [(1, 1), (2, 1)]


def test_describing_select_into_makes_no_table(server):
    with server.connect() as connection:
        raw = connection.pgconn
        raw.prepare(b"s", b"SELECT id INTO u FROM t WHERE id = $1")
        assert raw.describe_prepared(b"s").nfields == 0
        raw.exec_prepared(b"s", [b"2"])
        assert connection.execute("SELECT id FROM u").fetchall() == [(2,)]


def test_current_setting_is_the_connection_s_own(server):
    with server.connect() as connection:
        connection.execute("SET TIME ZONE 'Asia/Tokyo'; SET statement_timeout = '9s'")
        asked = ", ".join(f"current_setting('{name}')" for name in ["TimeZone", "statement_timeout", "none"])
        assert connection.execute(f"SELECT {asked}").fetchone() == ("Asia/Tokyo", "9000ms", None)


def test_forgetting_a_prepared_statement_is_no_change(server):
    assert server.psql("BEGIN", "PREPARE p AS SELECT 1", "DEALLOCATE p", "ROLLBACK", "SELECT 1") == "1\n"


def test_a_connection_s_own_threshold_keeps_a_shared_index(start):
    with start("serve", "--set", "strategy=crack").connect() as connection:
        connection.execute("CREATE TABLE u AS SELECT value * 7 % 100 AS a FROM range(100)")
        connection.execute("SET knapdb.min_index_rows = 0")
        for high in (3, 4):
            assert connection.execute("SELECT count(*) FROM u WHERE a < %s", [high]).fetchone() == (high,)
        assert connection.execute("SELECT queries FROM knapdb_indexes").fetchall() == [(2,)]
