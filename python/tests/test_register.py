"""Tables from other packages."""

import datetime as dt
import random
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import knapdb

COLUMNS = {"a": [1, 2, None, 4], "s": ["x", None, "z", "a string of more than twelve bytes"]}


class OnlyAStream:
    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(COLUMNS).__arrow_c_stream__()


@pytest.mark.parametrize(
    "make",
    [
        lambda: COLUMNS,
        lambda: pa.table(COLUMNS),
        lambda: pa.table(COLUMNS).to_reader(1),
        lambda: pa.record_batch(COLUMNS),
        lambda: pd.DataFrame(COLUMNS),
        lambda: pd.DataFrame(COLUMNS, index=[9, 3, 3, 1]).convert_dtypes(),
        lambda: pd.DataFrame(COLUMNS).astype({"s": "category"}),
        lambda: pl.DataFrame(COLUMNS),
        lambda: pl.LazyFrame(COLUMNS).cast({"s": pl.Categorical}),
        lambda: duckdb.connect().from_arrow(pa.table(COLUMNS)),
        lambda: duckdb.connect().register("t", pa.table(COLUMNS)).execute("FROM t"),
        lambda: {"a": np.ma.masked_equal([1, 2, 0, 4], 0), "s": np.array(COLUMNS["s"])},
        OnlyAStream,
    ],
)
def test_every_kind_of_table_gives_the_same_rows(db, make):
    db.register("t", make())
    assert db.sql("SELECT * FROM t").fetchall() == list(zip(*COLUMNS.values(), strict=True))
    assert db.sql("SELECT sum(a), count(s) FROM t WHERE a > 1").fetchall() == [(6, 1)]


def test_arrow_data_is_shared(db):
    table = pa.table({"a": np.arange(100_000), "f": np.where(np.arange(100_000) % 2, np.nan, 1.0)})
    db.register("t", table)
    returned = db.sql("SELECT * FROM t").to_arrow()
    for name in table.column_names:
        assert returned[name].chunk(0).buffers()[1].address == table[name].chunk(0).buffers()[1].address


@pytest.mark.parametrize(
    ("wrap", "copy"), [(lambda data: pd.DataFrame(data, copy=False), False), (dict, False), (pa.table, True)]
)
def test_changing_an_array_afterwards_changes_no_answer(db, wrap, copy):
    values = np.arange(100_000)
    db.register("t", wrap({"a": values}), copy=copy)
    db.sql("CREATE INDEX ON t (a)")
    values[:] = 5
    assert db.sql("SELECT a FROM t WHERE a BETWEEN 4 AND 6").fetchall() == [(4,), (5,), (6,)]
    assert db.sql("SELECT sum(a + 0) FROM t").fetchone() == (sum(range(100_000)),)


def test_a_copy_reaches_a_dictionary_within_a_struct(db):
    values = np.arange(3)
    inner = pa.DictionaryArray.from_arrays([2, 0], pa.array(values))
    db.register("t", pa.table({"s": pa.StructArray.from_arrays([inner], ["d"])}), copy=True)
    values[:] = 5
    assert db.sql("SELECT s FROM t").to_arrow()["s"].to_pylist() == [{"d": 2}, {"d": 0}]


def chunks_of(rng, values, encode):
    """Slices at odd offsets of arrays of their own: some empty, many tiny, perhaps one long."""
    chunks, start = [], 0
    while start < len(values):
        rows, before = rng.choice([0, 1, 3, 64, 200, 9000]), values[: rng.choice([0, 1, 8, 64])]
        chunks.append(encode([*before, *values[start : start + rows]]).slice(len(before)))
        start += rows
    return pa.chunked_array(chunks)


def dictionary(null_encoding):
    return lambda values: pa.array(values, pa.string()).dictionary_encode(null_encoding)


def narrow_dictionary(values):
    return dictionary("encode")(values).cast(pa.dictionary(pa.int8(), pa.string()))


def typed(data_type):
    return lambda values: pa.array(values, data_type)


WORDS = [f"{'long prefix of a word ' * (number % 2)}{number}" for number in range(100)]
MOMENTS = [dt.datetime(2024, 3, 30, tzinfo=dt.UTC) + dt.timedelta(hours=hour) for hour in range(100)]


@pytest.mark.parametrize(
    ("domain", "encode"),
    [
        *((WORDS, typed(kind)) for kind in (pa.string(), pa.large_string(), pa.string_view())),
        *((WORDS, encode) for encode in (dictionary("mask"), dictionary("encode"), narrow_dictionary)),
        (range(-50, 50), typed(pa.int16())),
        (range(-50, 50), lambda values: pa.array(values, pa.int64()).dictionary_encode("encode")),
        ([number / 4 for number in range(-50, 50)], typed(pa.float32())),
        ([Decimal(number) / 100 for number in range(-50, 50)], typed(pa.decimal128(9, 2))),
        *(
            (MOMENTS, typed(pa.timestamp(*kind)))
            for kind in [("s", "Europe/Berlin"), ("ns", "-03:30"), ("us", "UTC")]
        ),
        ([moment.date() for moment in MOMENTS], typed(pa.date32())),
    ],
)
def test_any_layout_answers_as_a_list_does(db, domain, encode):
    rng = random.Random(1)
    values = [rng.choice(domain) if rng.random() < 0.9 else None for _ in range(30_000)]
    db.register("t", pa.table({"v": chunks_of(rng, values, encode)}))
    present = [value for value in values if value is not None]
    assert db.sql("SELECT v FROM t").fetchall() == [(value,) for value in values]
    assert db.sql("SELECT count(v), count(DISTINCT v), min(v), max(v) FROM t").fetchone() == (
        len(present),
        len(set(present)),
        min(present),
        max(present),
    )
    assert db.sql("SELECT count(*) FROM t WHERE v IS NULL").fetchone() == (len(values) - len(present),)
    assert dict(db.sql("SELECT v, count(*) FROM t GROUP BY v")) == {v: values.count(v) for v in set(values)}
    assert [v for (v,) in db.sql("SELECT v FROM t ORDER BY v")][: len(present)] == sorted(present)
    for _ in range(8):
        low, high = sorted(rng.sample(domain, 2))
        expected = [(value,) for value in present if low <= value <= high]
        assert db.sql("SELECT v FROM t WHERE v BETWEEN ? AND ?", [low, high]).fetchall() == expected


def test_a_dictionary_s_unused_values_are_no_rows(db):
    db.register("t", pa.table({"v": pa.DictionaryArray.from_arrays([1, 2, 1], ["a", "m", None, "z"])}))
    assert db.sql("SELECT min(v), max(v), count(v) FROM t").fetchone() == ("m", "m", 2)


@pytest.mark.parametrize(
    "empty", [pa.table({"a": pa.array([], pa.int32())}), pl.DataFrame(schema={"a": int})]
)
def test_an_empty_table_keeps_its_columns(db, empty):
    db.register("t", empty)
    assert db.sql("SELECT count(*), sum(a) FROM t WHERE a > 0").fetchone() == (0, None)
    assert db.sql("SELECT * FROM t").to_polars().columns == ["a"]


@pytest.mark.parametrize("copy", [False, True])
def test_lists_and_structs_pass_through(db, copy):
    rows = [{"a": n, "l": [n, None] if n % 3 else None, "s": {"x": [str(n)], "y": n / 2}} for n in range(20)]
    db.register("t", pa.Table.from_pylist(rows).slice(5), copy=copy)
    result = db.sql("SELECT * FROM t WHERE a < 12")
    assert result.to_arrow().to_pylist() == rows[5:12]
    assert result.fetchall() == [tuple(row.values()) for row in rows[5:12]]


@pytest.mark.parametrize(
    ("data", "values"),
    [
        ({"a": [Decimal("1.5"), 1e-20]}, [1.5, 1e-20]),
        ({"a": np.array(["x", np.nan], object)}, ["x", None]),
        (pl.DataFrame({"a": [None]}), [None]),
        (pa.table({"a": [{"x": {"y": n}} for n in range(4)]}).slice(1, 1), [{"x": {"y": 1}}]),
    ],
)
def test_awkward_columns_keep_their_values(db, data, values):
    db.register("t", data)
    assert [value for (value,) in db.sql("SELECT a FROM t")] == values


def test_durations_and_lists_can_be_asked_about(db):
    db.register("t", pd.DataFrame({"d": pd.to_timedelta([1, 25, 49], "h"), "l": [[1], [2], [3]]}))
    assert db.sql("SELECT l[1] FROM t WHERE d > ?", [dt.timedelta(days=1)]).fetchall() == [(2,), (3,)]


def test_a_named_index_becomes_a_column(db):
    db.register("t", pd.DataFrame({"k": [1, 1], 0: [2, 3]}).groupby("k").sum())
    assert db.sql('SELECT k, "0" FROM t').fetchall() == [(1, 5)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (7, "cannot register this int"),
        ({"a": [1], "b": [1, 2]}, "same length"),
        ({"a": [1, "x"]}, 'column "a"'),
        ({"a": np.zeros((2, 2))}, "2 dimensions"),
        (pd.DataFrame({"a": [1, object()]}), "Python objects"),
        (pa.table([[1], [2]], names=["a", "a"]), 'two columns are called "a"'),
        (pa.chunked_array([[1]]), "not a table"),
        (pd.DataFrame({"a": pd.period_range("2020", periods=1, freq="M")}), "periods"),
        (pl.DataFrame({"a": [object()]}), "Python objects"),
        (pa.RecordBatchReader.from_batches(pa.schema({"a": pa.int8()}), (1 / 0 for _ in "x")), "division"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_what_cannot_be_registered_leaves_the_old_table(db, data, cause):
    db.register("t", {"old": [1]})
    with pytest.raises(knapdb.Error, match=cause):
        db.register("t", data)
    assert db.sql("SELECT old FROM t").fetchall() == [(1,)]


def test_a_file_s_doubts_are_warnings_that_an_option_settles(db, tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text("Day;Price\n01/02/2024;1,5\n")
    with pytest.warns(knapdb.Warning, match="date_order"):
        db.register("t", path)
    with pytest.warns(knapdb.Warning, match="date_order"):
        assert db.sql(f"SELECT day FROM '{path}'").fetchall() == [("01/02/2024",)]
    db.register("t", path, date_order="dmy", header=True)
    assert db.sql("SELECT day, price FROM t").fetchall() == [(dt.date(2024, 2, 1), 1.5)]
    with pytest.raises(knapdb.ProgrammingError, match="delimiter"):
        db.register("t", path, sep=";")


def test_no_other_package_is_needed(python):
    assert python("""
        import sys
        sys.modules.update(dict.fromkeys(["numpy", "pandas", "polars", "pyarrow"]))
        import knapdb
        db = knapdb.connect()
        db.register("t", {"a": [1, 2.5]})
        db.register("u", db.sql("SELECT sum(a) FROM t"))
        print(db.sql("SELECT * FROM u").fetchall())
        try:
            db.sql("SELECT 1").to_polars()
        except knapdb.NotSupportedError as error:
            print(error)
    """) == ["[(3.5,)]", "this needs polars: pip install polars"]


def test_pandas_and_polars_need_no_pyarrow(python):
    assert python("""
        import sys
        sys.modules["pyarrow"] = None
        import knapdb, pandas
        db = knapdb.connect()
        days = pandas.to_datetime(["2024-01-02", None])
        columns = {"f": [1.5, None], "s": ["x", None], "b": [True, False], "d": days}
        db.register("t", pandas.DataFrame(columns))
        result = db.sql("SELECT * FROM t")
        print(result.to_polars().rows() == result.fetchall(), result.to_pandas().shape)
        print(result.to_polars().rows())
    """) == [
        "True (2, 4)",
        "[(1.5, 'x', True, datetime.datetime(2024, 1, 2, 0, 0)), (None, None, False, None)]",
    ]
