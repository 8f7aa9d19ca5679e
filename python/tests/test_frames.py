"""Frames with awkward columns."""

import datetime as dt
import random
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest


def values_of(db, query="SELECT a FROM t"):
    return [value for (value,) in db.sql(query)]


@pytest.mark.parametrize("make", [lambda n: f"word {n}", lambda n: n, lambda n: n / 2])
@pytest.mark.parametrize("at_a_time", [1, 40, 300])
def test_a_categorical_takes_any_number_of_new_values(db, make, at_a_time):
    values = [make(number) for number in range(100 + max(40, at_a_time))]
    db.register("t", pd.DataFrame({"a": pd.Categorical(values[:100])}))
    for start in range(100, len(values), at_a_time):
        db.sql("INSERT INTO t VALUES " + ", ".join(["(?)"] * at_a_time), values[start : start + at_a_time])
    db.sql("UPDATE t SET a = ? WHERE a = ?", [make(999), values.pop(0)])
    values.append(make(999))
    assert values_of(db) == db.sql("SELECT a FROM t").to_pandas()["a"].tolist() == values
    assert values_of(db, "SELECT a FROM t ORDER BY a") == sorted(values)
    assert dict(db.sql("SELECT a, count(*) FROM t JOIN t AS u USING (a) GROUP BY a")) == Counter(values)


def test_the_values_of_two_categoricals_can_be_brought_together(db):
    words = [f"word {number}" for number in range(200)]
    db.register("t", pd.DataFrame({"a": pd.Categorical(words[:100]), "b": pd.Categorical(words[100:])}))
    assert values_of(db, "SELECT a FROM t UNION SELECT b FROM t ORDER BY 1") == sorted(words)


def test_a_table_made_by_a_query_takes_new_values_too(db):
    db.sql("CREATE TABLE t AS SELECT arrow_cast(value::TEXT, 'Dictionary(Int8, Utf8)') AS a FROM range(100)")
    db.sql("INSERT INTO t SELECT value::TEXT FROM range(100, 400)")
    assert values_of(db, "SELECT a FROM t ORDER BY a") == sorted(map(str, range(400)))


@pytest.mark.parametrize(
    ("objects", "values"),
    [
        ([1, "two", None, np.nan, 2.5], ["1", "two", None, None, "2.5"]),
        (["one", 2, pd.NA], ["one", "2", None]),
        ([1.5, True], ["1.5", "True"]),
        ([dt.datetime(2024, 1, 2), 5], ["2024-01-02 00:00:00", "5"]),
        (
            [dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 2, tzinfo=dt.UTC)],
            ["2024-01-02 00:00:00", "2024-01-02 00:00:00+00:00"],
        ),
        ([[1], "x"], ["[1]", "x"]),
        ([[1], ["x"]], ["[1]", "['x']"]),
        ([1, 10**30], ["1", str(10**30)]),
        ([1, 2.5, None], [1.0, 2.5, None]),
        ([Decimal("1.5"), 2.25], [1.5, 2.25]),
        ([[1], np.array([2]), None], [[1], [2], None]),
        (
            [dt.date(2024, 1, 2), dt.datetime(2024, 1, 3, 4)],
            [dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 3, 4)],
        ),
    ],
)
def test_objects_get_a_type_that_holds_them_all(db, objects, values):
    db.register(
        "t", pd.DataFrame({"a": pd.Series(objects, dtype=object), "n": 1}).set_axis([7] * len(objects))
    )
    assert values_of(db) == values


def test_categories_of_several_types_are_text(db):
    db.register("t", pd.DataFrame({"a": pd.Categorical([1, "two", None, 1])}))
    assert values_of(db) == ["1", "two", None, "1"]


@pytest.mark.parametrize("cut", [lambda x: pd.cut(x, [0, 5, 10, 20, 30]), lambda x: pd.qcut(x, 3)])
def test_the_bins_of_a_cut_are_groups_in_order(db, cut):
    frame = pd.DataFrame({"x": [1, 7, 15, None, 7, 99]})
    frame["bin"] = cut(frame["x"])
    db.register("t", frame)
    groups = db.sql("SELECT bin, sum(x) FROM t WHERE bin IS NOT NULL GROUP BY bin ORDER BY bin").fetchall()
    sums = frame.groupby("bin", observed=True)["x"].sum()
    assert groups == [({"left": bin.left, "right": bin.right}, total) for bin, total in sums.items()]
    assert db.sql("SELECT count(DISTINCT bin) FROM t").fetchone() == (len(sums),)


def test_repeated_names_are_numbered(db):
    db.register("t", pd.DataFrame([[1, "x", 3, 4, 5, 6]], columns=["a", "a", "a_2", "a", 0, "0"]))
    (row,) = db.sql("SELECT * FROM t").to_arrow().to_pylist()
    assert list(row.items()) == [("a", 1), ("a_3", "x"), ("a_2", 3), ("a_4", 4), ("0", 5), ("0_2", 6)]


def test_pandas_needs_no_pyarrow_for_these(python):
    assert python("""
        import sys
        sys.modules["pyarrow"] = None
        import knapdb, pandas
        db = knapdb.connect()
        db.register("t", pandas.DataFrame([[1, 2], ["two", 3]], columns=["a", "a"]))
        print(db.sql("SELECT a, a_2 FROM t").fetchall())
    """) == ["[('1', 2), ('two', 3)]"]


@pytest.mark.parametrize(
    "values",
    [
        [{"x": 1, "y": None}, {"x": 2, "y": None}],
        [[], []],
        [[None], None],
        [[[]], []],
        [[{"x": None}], [None]],
        [{"x": {"y": []}}, None],
    ],
)
def test_polars_values_of_no_type_load_at_any_depth(db, values):
    frame = pl.DataFrame({"a": values})
    for data in (frame, frame.lazy()):
        db.register("t", data)
        assert values_of(db) == frame["a"].to_list()


def test_a_polars_series_is_a_column(db):
    db.register("t", pl.Series("a", [None, None]))
    assert values_of(db) == [None, None]
    db.register("t", pl.Series([{"a": 1, "b": None}]))
    assert db.sql("SELECT a, b FROM t").fetchall() == [(1, None)]


def test_a_dictionary_of_numbers_is_treated_as_its_values(db):
    values = pa.array([0.0, -0.0, 1e300, None])
    db.register("t", pa.table({"a": values.dictionary_encode()}))
    db.register("u", pa.table({"a": values}))
    query = "SELECT rank() OVER (ORDER BY a), -a, TRY_CAST(a AS INT), a * a - a * a > 1 FROM {} ORDER BY 1"
    assert db.sql(query.format("t")).fetchall() == db.sql(query.format("u")).fetchall()


def nested(rng, depth, rows):
    """An array in which each level may be a slice."""
    before = rng.choice([0, 0, 1, 9])
    all_rows = before + rows + rng.choice([0, 2])
    mask = pa.array([rng.random() < 0.2 for _ in range(all_rows)], pa.bool_())
    match rng.choice(["struct", "struct", "fixed", "list"]) if depth else "leaf":
        case "struct":
            array = pa.StructArray.from_arrays([nested(rng, depth - 1, all_rows)], ["x"], mask=mask)
        case "fixed":
            array = pa.FixedSizeListArray.from_arrays(nested(rng, depth - 1, 2 * all_rows), 2, mask=mask)
        case "list":
            array = pa.ListArray.from_arrays(range(all_rows + 1), nested(rng, depth - 1, all_rows), mask=mask)
        case _:
            array = pa.array([str(rng.randrange(99)) for _ in range(all_rows)], mask=np.array(mask))
            array = array.dictionary_encode("encode") if rng.random() < 0.3 else array
    return array.slice(before, rows)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda table: table,
        lambda table: table.to_reader(),
        lambda table: table.to_struct_array(),
        lambda table: pa.table({"a": pa.DictionaryArray.from_arrays(range(5), table["a"].chunk(0))}),
        lambda table: table.to_batches()[0],
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_slices_of_any_nesting_keep_their_values(db, wrap):
    for seed in range(150):
        rng = random.Random(seed)
        array = nested(rng, rng.randint(1, 3), 5)
        db.register("t", wrap(pa.table({"a": array})), copy=seed % 2)
        assert values_of(db) == array.to_pylist(), seed
