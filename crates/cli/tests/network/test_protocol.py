"""Prepared statements, portals, transactions and settings. Most tests run on PostgreSQL too."""

import datetime as dt
import socket
import struct
from decimal import Decimal

import psycopg
import pytest
from psycopg import errors
from psycopg.postgres import types
from psycopg.pq import DiagnosticField

TABLE = """
    CREATE TABLE t (a BIGINT, x DOUBLE PRECISION, n DECIMAL(6, 2), s TEXT, day DATE, at TIMESTAMP);
    INSERT INTO t VALUES (1, 0.5, 1.25, '01', '2024-01-02', '2024-01-02 03:00:00'),
        (2, 1.5, 2.50, 'b', '2024-01-03', '2024-01-03 03:00:00'), (10, NULL, NULL, NULL, NULL, NULL)
"""


@pytest.fixture
def connection(either):
    with either.connect(cursor_factory=psycopg.RawCursor) as connection:
        connection.execute(TABLE)
        yield connection


def code(result):
    return result.error_field(DiagnosticField.SQLSTATE)


# psycopg sends a string with no type. Each has the statement, its parameters, their types and its one column.
PLACES = [
    ("SELECT a FROM t ORDER BY a LIMIT $1 OFFSET $2", ["1", "2"], "int8 int8", [10]),
    ("SELECT a + $1 FROM t WHERE a = 1", ["2"], "int8", [3]),
    ("SELECT $1 * x FROM t WHERE a = 1", ["0.5"], "float8", [0.25]),
    ("SELECT a FROM t WHERE (a > 1) = $1", ["f"], "bool", [1]),
    ("SELECT a FROM t WHERE $1 AND a > $2", ["yes", "9"], "bool int8", [10]),
    ("SELECT a FROM t WHERE a BETWEEN $1 AND $2", ["3", "10"], "int8 int8", [10]),
    ("SELECT a FROM t WHERE a IN ($1, $2)", ["02", "3"], "int8 int8", [2]),
    ("SELECT a FROM t WHERE a = ANY($1)", ["{2,3}"], "int8[]", [2]),
    ("SELECT a FROM t WHERE s = ANY($1)", ["{b,c}"], "text[]", [2]),
    ("SELECT a FROM t WHERE a <> ALL($1)", ["{1,2}"], "int8[]", [10]),
    ("SELECT a FROM t WHERE s = $1", ["01"], "text", [1]),
    ("SELECT a FROM t WHERE s LIKE $1 || '%'", ["0"], "text", [1]),
    ("SELECT a FROM t WHERE n < $1", ["1.251"], "numeric", [1]),
    ("SELECT a FROM t WHERE day > $1", ["2024-01-02"], "date", [2]),
    ("SELECT a FROM t WHERE at = $1", ["2024-01-02 03:00"], "timestamp", [1]),
    ("SELECT at - $1 FROM t WHERE a = 1", ["2024-01-01 03:00"], "timestamp", [dt.timedelta(1)]),
    ("SELECT at + $1::interval FROM t WHERE a = 1", ["1 day"], "interval", [dt.datetime(2024, 1, 3, 3)]),
    ("SELECT TIME '01:00:00' + $1", ["1 hour"], "interval", [dt.time(2)]),
    ("SELECT coalesce(x, $1) FROM t WHERE a = 10", ["7"], "float8", [7.0]),
    ("SELECT CASE WHEN $1 THEN a ELSE $2 END FROM t WHERE a = 1", ["f", "5"], "bool int8", [5]),
    ("SELECT count(*) FROM t HAVING count(*) > $1", ["2"], "int8", [3]),
    ("SELECT count(*) FILTER (WHERE a > $1) FROM t", ["9"], "int8", [1]),
    ("SELECT sum(a + $1)::bigint FROM t GROUP BY a > $2 ORDER BY 1", ["1", "9"], "int8 int8", [5, 11]),
    ("SELECT u.a FROM t JOIN t u ON u.a = t.a + $1", ["8"], "int8", [10]),
    ("SELECT a FROM t WHERE a = (SELECT min(a) FROM t WHERE a > $1)", ["2"], "int8", [10]),
    ("SELECT a FROM t WHERE EXISTS (SELECT 1 FROM t u WHERE u.a = t.a + $1)", ["9"], "int8", [1]),
    ("SELECT a FROM t WHERE a = 1 AND $1 IN (SELECT a FROM t)", ["010"], "int8", [1]),
    ("WITH u AS (SELECT a - $1 AS b FROM t) SELECT max(b) FROM u", ["1"], "int8", [9]),
    ("SELECT a FROM t WHERE a = 10 UNION ALL SELECT $1 ORDER BY 1", ["9"], "int8", [9, 10]),
    ("SELECT $1::numeric", ["0.123456789012345"], "numeric", [Decimal("0.123456789012345")]),
    ("SELECT CAST($1 AS timestamp)", ["9999-01-01"], "timestamp", [dt.datetime(9999, 1, 1)]),
    ("SELECT ntile($1::int) OVER ()::int FROM t", ["1"], "int4", [1, 1, 1]),
    ("SELECT date_part($1, day)::int FROM t WHERE a = 1", ["year"], "text", [2024]),
    ("SELECT $1::text[]", ["{{a,b},{c,d}}"], "text[]", [[["a", "b"], ["c", "d"]]]),
    ("SELECT ($1::numeric)::text", ["1.50"], "numeric", ["1.50"]),
    ("SELECT $1", ["007"], "text", ["007"]),
]


def test_a_parameter_with_no_type_takes_that_of_its_place(connection):
    raw = connection.pgconn
    for query, parameters, names, column in PLACES:
        assert [value for (value,) in connection.execute(query, parameters)] == column, query
        raw.prepare(b"", query.encode())
        described = raw.describe_prepared(b"")
        oids = [described.param_type(at) for at in range(described.nparams)]
        assert " ".join(types[oid].name + "[]" * (types[oid].oid != oid) for oid in oids) == names, query
        assert raw.exec_prepared(b"", [each.encode() for each in parameters]).ntuples == len(column), query


def test_a_parameter_shifts_a_date_or_a_timestamp(start):
    with start("serve").connect(cursor_factory=psycopg.RawCursor) as connection:
        connection.execute(TABLE)
        query = "SELECT at + $1, day + $2 FROM t WHERE a = 1 AND at < now() - $3"
        for parameters in (["1 day", "1", dt.timedelta(1)], [dt.timedelta(1), 1, dt.timedelta(1)]):
            shifted = connection.execute(query, parameters).fetchone()
            assert shifted == (dt.datetime(2024, 1, 3, 3), dt.date(2024, 1, 3))


def test_a_change_gives_its_parameters_their_types(connection):
    connection.execute("INSERT INTO t (day, a) VALUES ($1, $2), ($1, $2 + 1)", ["2000-01-01", "20"])
    connection.execute("UPDATE t SET a = a * $1, n = $2 WHERE a > $3", ["2", "0.5", "20"])
    assert connection.execute("DELETE FROM t WHERE a - $1 < 0", ["11"]).rowcount == 3
    assert connection.execute("SELECT a, n, day FROM t ORDER BY a").fetchall() == [
        (20, None, dt.date(2000, 1, 1)),
        (42, Decimal("0.50"), dt.date(2000, 1, 1)),
    ]


def test_a_parameter_has_its_type_through_a_limit(connection):
    raw = connection.pgconn
    raw.prepare(b"", b"INSERT INTO t (day) SELECT $1 FROM t ORDER BY a LIMIT 1")
    assert raw.describe_prepared(b"").param_type(0) == types["date"].oid


def test_only_one_statement_can_be_prepared(connection):
    assert code(connection.pgconn.prepare(b"", b"BEGIN; DELETE FROM t")) == b"42601"


def test_a_described_decimal_keeps_its_places(connection):
    raw = connection.pgconn
    raw.prepare(b"s", b"SELECT $1", [types["numeric"].oid])
    assert raw.describe_prepared(b"s").ftype(0) == types["numeric"].oid
    for value in (b"0.123456789012345", b"9" * 40, None, b"1.50"):
        assert raw.exec_prepared(b"s", [value]).get_value(0, 0) == value


@pytest.mark.parametrize("columns", ["1.5::float8 AS a", "1::bigint AS a, 2 AS b"])
def test_a_prepared_query_fails_if_its_types_have_changed(connection, columns):
    raw = connection.pgconn
    connection.execute("CREATE TABLE u AS SELECT 1::bigint AS a")
    raw.prepare(b"s", b"SELECT * FROM u")
    assert raw.describe_prepared(b"s").ftype(0) == types["int8"].oid
    assert raw.exec_prepared(b"s", []).get_value(0, 0) == b"1"
    raw.exec_(b"DROP TABLE u; CREATE TABLE u AS SELECT 2::bigint AS a")
    assert raw.exec_prepared(b"s", []).get_value(0, 0) == b"2"
    raw.exec_(f"DROP TABLE u; CREATE TABLE u AS SELECT {columns}".encode())
    failed = raw.exec_prepared(b"s", [])
    assert (code(failed), b"must not change result type" in failed.error_message) == (b"0A000", True)


@pytest.mark.parametrize(
    "query",
    ["DESC t", "DESCRIBE t", "SHOW timezone", "SHOW TABLES", "EXPLAIN SELECT 1", "FROM t", "EXECUTE p"],
)
def test_whatever_has_rows_is_described_first(start, query):
    with start("serve").connect() as connection:
        raw = connection.pgconn
        connection.execute(f"{TABLE}; PREPARE p AS SELECT a FROM t")
        columns = raw.exec_(query.encode()).nfields
        raw.prepare(b"s", query.encode())
        assert raw.describe_prepared(b"s").nfields == columns > 0
        assert len(connection.execute(query, prepare=True).fetchone()) == columns


def test_describing_a_change_does_not_make_it(connection):
    raw = connection.pgconn
    for change in (
        b"DELETE FROM t",
        b"EXPLAIN ANALYZE DELETE FROM t",
        b"WITH u AS (SELECT 1) DELETE FROM t",
        b"DROP TABLE t",
    ):
        raw.prepare(b"", change)
        raw.describe_prepared(b"")
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (3,), change


class Wire:
    """Sends the messages that libpq has no call for, on its connection."""

    def __init__(self, connection):
        self.socket = socket.socket(fileno=socket.dup(connection.pgconn.socket))
        self.socket.settimeout(60)
        self.input = self.socket.makefile("rb")

    def close(self):
        self.input.close()
        self.socket.close()

    def ask(self, *messages):
        """Returns the first value of each row, the code of each error, and `...` for a suspended portal."""
        self.socket.sendall(
            b"".join(kind + struct.pack("!i", len(body) + 4) + body for kind, body in messages)
        )
        replies = []
        while True:
            kind, length = struct.unpack("!ci", self.input.read(5))
            body = self.input.read(length - 4)
            match kind:
                case b"Z":
                    return replies
                case b"D":
                    replies.append(int(body[6:]))
                case b"E":
                    replies += [field[1:].decode() for field in body.split(b"\0") if field.startswith(b"C")]
                case b"s":
                    replies.append(...)


SYNC = (b"S", b"")
PARSE = (b"P", b"s\0SELECT a FROM t ORDER BY a\0\0\0")


def simple(sql):
    return b"Q", f"{sql}\0".encode()


def bind(portal):
    return b"B", f"{portal}\0s\0".encode() + bytes(6)


def execute(portal, rows=0):
    return b"E", f"{portal}\0".encode() + struct.pack("!i", rows)


@pytest.fixture
def wire(connection):
    wire = Wire(connection)
    assert wire.ask(PARSE, SYNC) == []
    yield wire
    wire.close()


def test_portals_do_not_pile_up_over_transactions(wire):
    for number in range(1001):
        assert (
            wire.ask(simple("BEGIN")) + wire.ask(bind(f"p{number}"), SYNC) + wire.ask(simple("COMMIT")) == []
        )
    assert wire.ask(bind("last"), execute("last"), SYNC) == [1, 2, 10]


@pytest.mark.parametrize("portal", ["", "p"])
@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_a_portal_lasts_as_long_as_its_transaction(wire, portal, end):
    assert wire.ask(bind(portal), execute(portal, 1), SYNC) == [1, ...]
    assert wire.ask(execute(portal), SYNC) == ["34000"]
    wire.ask(simple("BEGIN"))
    assert wire.ask(bind(portal), execute(portal, 1), SYNC) == [1, ...]
    assert wire.ask(execute(portal, 1), SYNC) == [2, ...]
    wire.ask(simple(f"{end}; BEGIN"))
    assert wire.ask(execute(portal), SYNC) == ["34000"]


def test_a_statement_keeps_the_types_that_its_portal_was_described_with(wire):
    assert wire.ask(bind(""), (b"D", b"P\0"), execute(""), SYNC) == [1, 2, 10]
    wire.ask(simple("DROP TABLE t; CREATE TABLE t AS SELECT '7' AS a"))
    assert wire.ask(bind(""), execute(""), SYNC) == ["0A000"]


def test_a_client_that_asks_for_types_with_each_run_follows_a_table(start):
    with start("serve").connect() as connection:
        for value in (1, 1.5):
            connection.execute(f"CREATE OR REPLACE TABLE u AS SELECT {value} AS a")
            assert connection.execute("SELECT a FROM u", prepare=True).fetchone() == (value,)


def test_an_error_skips_the_messages_before_sync(wire):
    assert wire.ask(execute("none"), bind(""), execute(""), SYNC) == ["34000"]
    assert wire.ask((b"Q", b"SELECT '\xff'\0")) == ["22021"]
    assert wire.ask(bind(""), execute(""), SYNC) == [1, 2, 10]


def test_options_are_applied_and_are_what_reset_goes_back_to(either):
    with either.connect(options="-c timezone=Asia/Tokyo -c statement_timeout=100") as connection:
        assert connection.info.parameter_status("TimeZone") == "Asia/Tokyo"
        assert connection.execute("SHOW statement_timeout").fetchone() == ("100ms",)
        with pytest.raises(errors.QueryCanceled, match="timeout"):
            connection.execute("SELECT count(*) FROM generate_series(1, 10000000000000) u(a) WHERE a % 7 = 8")
        for reset in ("RESET ALL", "DISCARD ALL", "RESET timezone", "SET TIME ZONE DEFAULT"):
            connection.execute("SET TIME ZONE 'Europe/Oslo'")
            assert connection.info.parameter_status("TimeZone") == "Europe/Oslo"
            connection.execute(reset)
            connection.execute("SET statement_timeout = 0")
            noon = connection.pgconn.exec_(b"SELECT '2024-01-02 12:00:00'::timestamptz").get_value(0, 0)
            assert noon == b"2024-01-02 12:00:00+09", reset


def test_a_wrong_option_is_refused(either):
    with pytest.raises(psycopg.OperationalError, match="Nowhere"):
        either.connect(options="-c timezone=Nowhere")


def test_options_reach_the_engine_within_a_guest_s_rights(start):
    with start("serve").connect(options="-c knapdb.budget=9 -c knapdb.index_memory=1MB") as connection:
        notices = []
        connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        assert connection.execute("SHOW knapdb.index_memory").fetchone()[1] != "1MB"
        assert ["--allow-settings" in notice for notice in notices] == [True]
        connection.execute("SET knapdb.budget = 3; SET knapdb.strategy = scan; RESET ALL")
        shown = [connection.execute(f"SHOW knapdb.{name}").fetchone()[1] for name in ("budget", "strategy")]
        assert shown == ["9", "auto"]


@pytest.mark.parametrize(
    "opening",
    [
        "BEGIN READ ONLY",
        "START TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY",
        "BEGIN; SET TRANSACTION READ ONLY",
        "SET default_transaction_read_only = on",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
    ],
)
def test_a_read_only_transaction_changes_nothing(connection, opening):
    connection.execute("PREPARE p AS SELECT 1 AS a INTO w")
    for change in [
        *(
            "INSERT INTO t (a) VALUES (3)",
            "UPDATE t SET a = 0",
            "DELETE FROM t",
            "TRUNCATE t",
            "DROP TABLE t",
        ),
        *(
            "CREATE VIEW v AS SELECT 1",
            "SELECT * INTO u FROM t",
            "EXPLAIN ANALYZE DELETE FROM t",
            "EXECUTE p",
        ),
    ]:
        connection.execute(opening)
        assert connection.execute("SELECT sum(a) FROM t").fetchone() == (13,)
        assert code(connection.pgconn.exec_(change.encode())) == b"25006", change
        connection.execute("ROLLBACK")
    connection.execute("RESET ALL")
    assert connection.execute("DELETE FROM t").rowcount == 3


def test_discard_all_forgets_statements_and_settings(connection):
    raw = connection.pgconn
    raw.prepare(b"s", b"SELECT 1")
    connection.execute("PREPARE p AS SELECT 1; SET application_name = 'x'")
    connection.execute("BEGIN")
    assert code(raw.exec_(b"DISCARD ALL")) == b"25001"
    connection.execute("ROLLBACK")
    assert raw.exec_(b"DISCARD ALL").command_status == b"DISCARD ALL"
    assert code(raw.exec_prepared(b"s", [])) == b"26000"
    assert code(raw.exec_(b"EXECUTE p")) is not None
    assert connection.execute("SHOW application_name").fetchone() == ("",)
