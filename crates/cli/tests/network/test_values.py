"""Values on the wire, in text and binary, byte for byte as PostgreSQL has them."""

import datetime as dt
import itertools
import random
import struct
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import psycopg
import pyarrow as pa
import pytest
from psycopg.postgres import types
from psycopg.pq import DiagnosticField

TEXT, BINARY = 0, 1
SEED, DRAWS = 1, 20
NEW_YORK = ZoneInfo("America/New_York")

# For each type, texts that PostgreSQL reads.
GOOD = {
    "bool": ["t", "FALSE", " yes ", "off", "1", "0"],
    "int8": ["0", " +7 ", "-9223372036854775808", "9223372036854775807"],
    "float4": ["0", "-0", "0.1", "1e6", "123456", "3.4028235e38", "1e-45", "inf", "-Infinity", "NaN"],
    "float8": [
        *("0", "-0", "0.1", "1e15", "123456789012345", "0.0001", "0.00001", "1.7976931348623157e308"),
        *("5e-324", "inf", "-Infinity", "NaN"),
    ],
    "numeric": [
        *("0", "0.00", "-0.0", "1.5", "2.25", "0.0000001", "1E-7", "1E+3", "10000", ".5", "-0.0012"),
        *("0.123456789012345", "9" * 30, "9" * 38, "-" + "9" * 20 + "." + "9" * 19, "0." + "0" * 40 + "1"),
    ],
    "text": ["", " ", "a''b", "'", "''", '"', "\\", "a\\\\b", "NULL", "{a,b}", "$1", "é\t\n🦆", "-- ;"],
    "bytea": ["", "\\x", "\\x00ff", "\\x5C 27", "a\\\\b\\000", "''"],
    "uuid": ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "A0EEBC999C0B4EF8BB6D6BB9BD380A11"],
    "json": ['{"a":  [1, "it\'\'s"]}', "null"],
    "jsonb": ['{"a": [1, "b"]}', "1.50"],
    "date": [
        *("1970-01-01", "0001-01-01", "9999-12-31", "0044-03-15 BC", "20240229", "12345-06-07"),
        *("2024-01-02T23:00:00.000+01:00", "epoch", "infinity", "-infinity"),
    ],
    "time": ["00:00", "23:59:59.999999", "24:00:00", "01:02:03.5", "1:02 PM", "12:00 AM", "2:03.5"],
    "timestamp": [
        *("1969-12-31 23:59:59.999999", "0001-01-01", "9999-12-31 23:59:59.999999", "2024-01-02T03:04:05"),
        *("2024-01-02 03:04:05+09", "0044-03-15 12:00 BC", "infinity", "-infinity"),
    ],
    "timestamptz": [
        *("2024-01-02 12:00Z", "2024-07-02 12:00:00.25+05:45", "2024-01-02 12:00-0330", "2024-01-02 12:00"),
        *("2024-03-10 02:30", "2024-11-03 01:30", "2024-01-02 12:00 Asia/Tokyo", "1800-01-01 00:00+00"),
        *("2024-07-02 12:00 CET", "0001-01-01 00:00+00", "9999-12-31 12:00+00", "infinity", "-infinity"),
    ],
    "interval": [
        *("0", "1 day", "-1 day +02:00", "1 year 2 mons -3 days 04:05:06.000007", "-1 mons", "100:00:00"),
        *(
            "1.5 months",
            "2 weeks ago",
            "P1Y2M3DT4H5M6.5S",
            "-0.000001 s",
            "1 2:03:04",
            "1:30.5",
            "999999999 days",
        ),
    ],
}
BAD = {
    "bool": ["", "o", "2"],
    "int8": ["", "1.5", "9223372036854775808", "1 2"],
    "float4": ["1e39", "1e-50"],
    "float8": ["", "1e309", "1e-400", "one"],
    "numeric": ["", ".", "1e", "1.2.3", "--1"],
    "uuid": ["a0eebc99"],
    "date": ["", "2023-02-29", "2024-13-01", "0000-01-01", "soon"],
    "time": ["24:00:01", "12:60", "noon"],
    "timestamp": ["2024-01-02 25:00", "2024-01-02 12:00 5", "294277-01-01", "é"],
    "interval": ["", "1 fortnight", "day"],
    "int8[]": ["", "{1", "{1,}", "{a}", "1", "{1}}", "{1,{2}}"],
}


def drawn(rng):
    """Yields the name of a type, and the text of a value."""
    moment = dt.datetime(1, 1, 2) + dt.timedelta(microseconds=rng.randrange(3_652_000 * 86_400 * 10**6))
    recent = dt.datetime(1900, 1, 1) + dt.timedelta(seconds=rng.randrange(190 * 365 * 86_400))
    months, days, micros = (rng.randint(-(10**digits), 10**digits) for digits in (3, 4, 13))
    yield "float8", repr(struct.unpack("d", rng.randbytes(8))[0])
    # With more digits, two texts may be equally near, and each server picks its own.
    yield "float8", f"{rng.uniform(-1, 1) * 10 ** rng.randint(-6, 15):.15g}"
    yield "numeric", f"{rng.randint(-(10 ** rng.randint(0, 50)), 10**9)}e{rng.randint(-40, 20)}"
    yield "text", "".join(rng.choices("'\"\\{}, aé\n", k=rng.randrange(8)))
    yield "bytea", "\\x" + rng.randbytes(rng.randrange(8)).hex()
    yield "date", str(moment.date())
    yield "time", str(moment.time())
    yield "timestamp", str(moment)
    yield "timestamptz", str(recent)
    yield "interval", f"{months} mons {days} days {micros} microseconds"


def oid(name):
    return types[name.removesuffix("[]")].array_oid if name.endswith("[]") else types[name].oid


def echo(connection, name, value, sent=TEXT, asked=TEXT):
    """The type and the bytes that come back, or the error's code."""
    result = connection.pgconn.exec_params(b"SELECT $1", [value], [oid(name)], [sent], asked)
    return result.error_field(DiagnosticField.SQLSTATE) or (result.ftype(0), result.get_value(0, 0))


def differences(ours, theirs, cases):
    """Sends each value to both servers in both formats, and asks for it in both."""
    found = []
    for name, text in cases:
        forms = {TEXT: text.encode(), BINARY: echo(theirs, name, text.encode(), asked=BINARY)[1]}
        for sent, asked in itertools.product(forms, forms):
            got, right = (echo(each, name, forms[sent], sent, asked) for each in (ours, theirs))
            assert isinstance(right, tuple), f"PostgreSQL refuses {text!r} as {name}"
            if got != right:
                found.append((name, text, sent, asked, got, right))
    return found


def array(texts):
    return "{" + ",".join('"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts) + "}"


@pytest.fixture
def both(start, postgresql):
    with start("serve").connect() as ours, postgresql.connect() as theirs:
        yield ours, theirs


@pytest.mark.parametrize("name", GOOD)
def test_a_value_and_its_arrays_have_postgresql_s_bytes(both, name):
    texts = GOOD[name]
    first = array(texts[:1])
    # The decimals of one list share a scale.
    arrays = [array([text]) for text in texts] if name == "numeric" else [array(texts)]
    arrays += ["{}", "{NULL}", first[:-1] + ", null}", f"{{{first},{first},{{NULL}}}}"]
    cases = [(name, text) for text in texts] + [(f"{name}[]", text) for text in arrays]
    assert differences(*both, cases) == []
    ours, theirs = both
    assert echo(ours, name, None)[1] is echo(theirs, name, None)[1] is None


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Asia/Kathmandu"])
def test_seeded_values_have_postgresql_s_bytes(both, zone):
    for connection in both:
        connection.execute(f"SET TIME ZONE '{zone}'")
    rng = random.Random(f"{SEED} {zone}")
    cases = [case for _ in range(DRAWS) for case in drawn(rng)]
    assert differences(*both, cases + [("timestamptz", text) for text in GOOD["timestamptz"]]) == []


def test_what_is_no_value_gets_postgresql_s_error(both):
    cases = [(name, text.encode(), TEXT) for name, texts in BAD.items() for text in texts]
    cases += [("text", b"\xff", TEXT), ("text", b"\xc3", BINARY), ("int8", bytes(9), BINARY)]
    ours, theirs = ({case: echo(connection, *case) for case in cases} for connection in both)
    assert all(isinstance(code, bytes) for code in theirs.values())
    assert ours == theirs


def test_a_value_that_the_engine_cannot_hold_is_refused_by_name(start):
    with start("serve").connect() as connection:
        for value, cause in [(Decimal("NaN"), "NaN"), (Decimal("1e80"), "76 digits")]:
            for mark in ("%t", "%b"):
                with pytest.raises(psycopg.DataError, match=rf"parameter \$2: .*{cause}"):
                    connection.execute(f"SELECT %s, {mark}", [1, value])
        for name in [*GOOD, "int8[]"]:
            if name not in ("text", "bytea", "json"):
                assert echo(connection, name, b"\xff" * 3, BINARY) == b"22P03", name


STORED = {
    "BOOLEAN": [True, False],
    "SMALLINT": [-(2**15), 2**15 - 1],
    "INTEGER": [-(2**31), 2**31 - 1],
    "BIGINT": [-(2**63), 2**63 - 1],
    "REAL": [0.5, float("-inf")],
    "DOUBLE PRECISION": [0.1, 5e-324, float("inf")],
    "DECIMAL(38, 8)": [Decimal("0.0000001"), Decimal("1E+3"), Decimal("9" * 30 + ".12345678")],
    "TEXT": ["a''b", "'", "", "\\n", "NULL"],
    "BYTEA": [b"", b"\0''\\\xff"],
    "DATE": [dt.date.min, dt.date.max],
    "TIME": [dt.time.min, dt.time.max],
    "TIMESTAMP": [dt.datetime(1969, 12, 31, 23, 59, 59, 999_999)],
    "TIMESTAMPTZ": [dt.datetime(2024, 7, 1, 12, tzinfo=NEW_YORK)],
    "INTERVAL": [dt.timedelta(0), dt.timedelta(-3, 4, 5)],
    "BIGINT[]": [[1, None], []],
    "TEXT[]": [["a''b", "", None, "NULL", 'a,"b"\\']],
    "DECIMAL(32, 2)[]": [[Decimal("1.5"), Decimal("2.25")], [Decimal("9" * 30)]],
    "DATE[]": [[dt.date(2024, 1, 2), None]],
}


@pytest.mark.parametrize("mark", ["%t", "%b"])
@pytest.mark.parametrize("options", ["", "-c timezone=Asia/Tokyo"])
def test_a_stored_value_is_read_and_found_again(either, mark, options):
    with either.connect(options=options) as connection:
        for at, (name, values) in enumerate(STORED.items()):
            connection.execute(f"CREATE TABLE t{at} (id INTEGER, a {name})")
            rows = list(enumerate([*values, None]))
            connection.cursor().executemany(f"INSERT INTO t{at} VALUES (%s, {mark})", rows)
            for binary in (False, True):
                read = connection.execute(f"SELECT * FROM t{at} ORDER BY id", binary=binary)
                assert read.fetchall() == rows, name
            # PostgreSQL compares no arrays of two types.
            for number, value in rows[:-1] if name != "BIGINT[]" else []:
                found = connection.execute(f"SELECT id FROM t{at} WHERE a = {mark}", [value])
                assert found.fetchall() == [(number,)], name


@pytest.mark.parametrize("binary", [False, True])
def test_a_null_of_any_type_is_null(either, binary):
    with either.connect() as connection:
        query = "SELECT " + ", ".join(f"CAST(NULL AS {name}) AS a{at}" for at, name in enumerate(STORED))
        assert connection.execute(query, binary=binary).fetchone() == (None,) * len(STORED)


@pytest.mark.parametrize("mark", ["%t", "%b"])
def test_psycopg_s_own_forms_of_a_value_come_back(either, mark):
    values = [
        *("a''b", Decimal("0.0000001"), Decimal("1E+3"), uuid.UUID(int=7), 2**70, dt.datetime.max),
        *([Decimal("1.5"), Decimal("2.25")], [Decimal("9" * 30)], [dt.date(2024, 1, 2)], [[1, 2], [3, None]]),
    ]
    with either.connect() as connection:
        for value, binary in itertools.product(values, (False, True)):
            assert connection.execute(f"SELECT {mark}", [value], binary=binary).fetchone() == (value,)


@pytest.mark.parametrize("rest", ["AS version", ", current_setting('timezone')"])
def test_a_value_is_unchanged_beside_a_word_of_the_catalog(either, rest):
    with either.connect() as connection:
        for value in ("a''b\\", b"\xff", 0.5, [0.5], Decimal("1.50"), dt.date.max, dt.timedelta(1)):
            assert connection.execute(f"SELECT %s, %s {rest}", [7, value]).fetchone()[:2] == (7, value)
        assert connection.execute(f"SELECT 'a''''b' {rest}").fetchone()[0] == "a''b"


def test_a_cast_to_numeric_cuts_neither_a_parameter_nor_its_quotient(either):
    with either.connect() as connection:
        long = Decimal("0.123456789012345")
        query = "SELECT %s::numeric, %s::numeric + 1, round(%s::numeric / 3, 12)"
        row = connection.execute(query, [Decimal("1.50"), long, Decimal(1)]).fetchone()
        assert list(map(str, row)) == ["1.50", str(long + 1), "0.333333333333"]


def test_an_infinite_float_is_spelled_out(either):
    with either.connect() as connection:
        result = connection.pgconn.exec_(b"SELECT 'inf'::float8, '-inf'::real, ARRAY['inf'::float8]")
        assert [result.get_value(0, at) for at in range(3)] == [b"Infinity", b"-Infinity", b"{Infinity}"]


def serving(start, tmp_path, columns):
    table = pa.table(columns)
    with pa.ipc.new_file(tmp_path / "t.arrow", table.schema) as file:
        file.write(table)
    return start("serve", tmp_path / "t.arrow")


@pytest.mark.parametrize("mark", ["%t", "%b"])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_an_instant_stays_itself_in_a_column_with_another_zone(start, tmp_path, mark, zone):
    noon, column = dt.datetime(2024, 1, 2, 12, tzinfo=dt.UTC), pa.timestamp("us", "America/New_York")
    with serving(start, tmp_path, {"at": pa.array([None], column)}).connect() as connection:
        connection.execute(f"SET TIME ZONE '{zone}'")
        connection.execute(f"UPDATE t SET at = {mark}", [noon])
        for value in (noon, noon.astimezone(NEW_YORK), "2024-01-02 13:00+01"):
            own = "%t" if isinstance(value, str) else mark
            connection.execute(f"INSERT INTO t VALUES ({own})", [value])
        found = connection.execute(f"SELECT at FROM t WHERE at = {mark}", [noon])
        assert found.fetchall() == [(noon,)] * 4


def test_a_text_with_no_zone_is_in_its_column_s_until_one_is_set(start, tmp_path):
    at = pa.array([dt.datetime(2024, 1, 2, 12, tzinfo=dt.UTC)], pa.timestamp("us", "America/New_York"))
    with serving(start, tmp_path, {"at": at}).connect() as connection:
        query = "SELECT count(*) FROM t WHERE at = %s"
        assert connection.execute(query, ["2024-01-02 07:00"]).fetchone() == (1,)
        connection.execute("SET TIME ZONE 'Asia/Tokyo'")
        assert connection.execute(query, ["2024-01-02 21:00"]).fetchone() == (1,)


DAY, NOON = dt.date(1969, 12, 31), dt.datetime(1969, 12, 31, 12, 0, 1)
ARROW = [
    *((kind, -128) for kind in (pa.int8(), pa.int16(), pa.int32(), pa.int64())),
    *((getattr(pa, f"uint{bits}")(), 2**bits - 1) for bits in (8, 16, 32, 64)),
    *((kind, -1.5) for kind in (pa.float16(), pa.float32(), pa.float64())),
    *((kind(9, 2), Decimal("-0.05")) for kind in (pa.decimal32, pa.decimal64, pa.decimal128)),
    (pa.decimal256(76, 6), Decimal("9" * 70 + ".000001")),
    (pa.decimal128(5, -2), Decimal(12300)),
    *((kind, "a''é") for kind in (pa.string(), pa.large_string(), pa.string_view())),
    (pa.dictionary(pa.int8(), pa.string()), "a"),
    *((kind, b"\0\xff") for kind in (pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(2))),
    *((kind, DAY) for kind in (pa.date32(), pa.date64())),
    *((kind, NOON.time()) for kind in (pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns"))),
    *((pa.timestamp(unit), NOON) for unit in ("s", "ms", "us", "ns")),
    *((pa.timestamp(unit, "Asia/Kolkata"), NOON.replace(tzinfo=dt.UTC)) for unit in ("s", "ms", "us", "ns")),
    *((pa.duration(unit), dt.timedelta(-2, 3)) for unit in ("s", "ms", "us", "ns")),
    (pa.uuid(), uuid.UUID(int=7)),
]


@pytest.mark.parametrize("binary", [False, True])
def test_every_type_of_a_file_arrives_alone_and_in_a_list(start, tmp_path, binary):
    columns, first = {}, []
    for at, (kind, value) in enumerate(ARROW):
        columns[f"a{at}"] = pa.array([value, None], kind)
        columns[f"l{at}"] = pa.ListArray.from_arrays([0, 2, 2], columns[f"a{at}"])
        first += [value, [value, None]]
    with serving(start, tmp_path, columns).connect() as connection:
        rows = connection.execute("SELECT * FROM t", binary=binary).fetchall()
    assert rows == [tuple(first), (None, []) * len(ARROW)]


@pytest.mark.parametrize("mark", ["%t", "%b"])
def test_every_type_of_a_file_takes_a_parameter(start, tmp_path, mark):
    columns = {f"a{at}": pa.array([value], kind) for at, (kind, value) in enumerate(ARROW)}
    row = tuple(value for _, value in ARROW)
    with serving(start, tmp_path, columns).connect() as connection:
        connection.execute(f"INSERT INTO t VALUES ({', '.join([mark] * len(row))})", row)
        assert connection.execute("SELECT * FROM t").fetchall() == [row, row]
        for at, (kind, value) in enumerate(ARROW):
            found = connection.execute(f"SELECT count(*) FROM t WHERE a{at} = {mark}", [value])
            assert found.fetchone() == (2,), kind


@pytest.mark.parametrize("form", [TEXT, BINARY])
def test_every_type_of_a_file_takes_back_what_it_sent(start, tmp_path, form):
    singles = {f"a{at}": pa.array([value], kind) for at, (kind, value) in enumerate(ARROW)}
    lists = {f"l{name}": pa.ListArray.from_arrays([0, 1], single) for name, single in singles.items()}
    with serving(start, tmp_path, singles | lists).connect() as connection:
        raw, failures = connection.pgconn, []
        before = connection.execute("SELECT * FROM t").fetchall()
        for name in singles | lists:
            sent = raw.exec_params(f"SELECT {name} FROM t".encode(), [], result_format=form).get_value(0, 0)
            for query in (f"UPDATE t SET {name} = $1", f"SELECT 1 FROM t WHERE {name} = $1"):
                raw.prepare(b"", query.encode())
                results = raw.describe_prepared(b""), raw.exec_prepared(b"", [sent], [form])
                if results[0].error_message or results[1].command_tuples != 1:
                    failures.append((query, [result.error_message for result in results]))
        assert failures == []
        assert connection.execute("SELECT * FROM t").fetchall() == before


def test_timestamptz_holds_instants_though_no_zone_was_set(either):
    noon = dt.datetime(2024, 1, 2, 12, tzinfo=dt.UTC)
    with either.connect() as connection:
        connection.execute("CREATE TABLE t (at TIMESTAMP WITH TIME ZONE)")
        connection.execute("INSERT INTO t VALUES (%s)", ["2024-01-02 17:30+05:30"])
        query = "SELECT at, '2024-01-02 13:00:00+01'::timestamptz FROM t WHERE at = %s"
        for _ in range(4):
            assert connection.execute(query, [noon]).fetchall() == [(noon, noon)]


@pytest.mark.parametrize("binary", [False, True])
def test_structs_and_maps_are_json(start, binary):
    query = "SELECT {a: 'x\", y', b: [1, NULL], c: DATE '2024-01-02'}, [{a: 1.5}, NULL], MAP {1: true}"
    with start("serve").connect() as connection:
        assert connection.execute(query, binary=binary).fetchone() == (
            {"a": 'x", y', "b": [1, None], "c": "2024-01-02"},
            [{"a": 1.5}, None],
            {"1": True},
        )


def test_uneven_lists_pass_as_text_and_are_refused_in_binary(start):
    with start("serve").connect() as connection:
        assert connection.execute("SELECT [[1], [2, 3], NULL]").fetchone() == ([[1], [2, 3], None],)
        with pytest.raises(psycopg.DataError, match='column "a": lists in a list must have one length'):
            connection.execute("SELECT [[1], [2, 3]] AS a", binary=True)
        as_text = connection.execute("SELECT [[1], [2, 3]]::text", binary=True)
        assert as_text.fetchone() == ("[[1], [2, 3]]",)


def test_cutting_nanoseconds_is_told_once(start):
    with start("serve").connect() as connection:
        notices = []
        connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        for binary in (False, True):
            cut = connection.execute("SELECT TIMESTAMP '1969-12-31 23:59:59.999999999'", binary=binary)
            assert cut.fetchone() == (dt.datetime(1969, 12, 31, 23, 59, 59, 999_999),)
        assert ["microsecond" in notice for notice in notices] == [True]
