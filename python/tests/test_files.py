"""Files that PyArrow and DuckDB write are read as they read them, and the other way round."""

import datetime as dt
import gzip
import random
import zipfile
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import knapdb


def rows_of(table):
    return [tuple(row.values()) for row in table.to_pylist()]


def write_arrow(path, table):
    with (pa.ipc.new_file if path.suffix == ".arrow" else pa.ipc.new_stream)(path, table.schema) as writer:
        writer.write_table(table)


@pytest.mark.parametrize("name", ["t.arrow", "t.arrows"])
@pytest.mark.parametrize("values", [["a", None, ""], [b"a", None, b""], [1, None, 0]])
def test_a_null_among_a_dictionary_s_values_is_null(db, tmp_path, name, values):
    column = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, None, 1], pa.int8()), values)
    table = pa.table({"d": column, "s": pa.StructArray.from_arrays([column], ["d"])})
    write_arrow(tmp_path / name, table)
    db.register("t", tmp_path / name)
    assert db.sql("SELECT * FROM t").fetchall() == rows_of(table)
    counts = "count(d), count(s['d']), count(CAST(s['d'] AS TEXT))"
    assert db.sql(f"SELECT {counts} FROM t").fetchone() == (2, 2, 2)


def varint(number):
    """As Thrift writes a small number."""
    assert number < 8192
    return bytes([2 * number] if number < 64 else [2 * number % 128 + 128, number // 64])


def no_rows(_):
    """The file's count of rows, before its list of one row group."""
    return [(b"\x16\x0c\x19\x1c", b"\x16\x00\x19\x1c")]


def dictionary_at_zero(file):
    """The offsets of the data and of the dictionary."""
    return [
        (b"\x26" + varint(file.row_group(0).column(0).data_page_offset) + b"\x26\x08", b"\x26\x08\x26\x00")
    ]


def foreign_field(_):
    """After the counts of pages, a list of structs as field 15, where a number should be."""
    counts = b"\x15\x00\x15\x10\x15\x02\x00"
    return [(counts + b"\x3c", counts + b"\x29\x1c\x1c\x15\x00\x15\x02\x00\x16\x2c\x00\x1c")]


def short_column(file):
    """The column's size without the header of its dictionary, and the writer that got it so."""
    size, writer = file.row_group(0).column(0).total_compressed_size, file.created_by.encode()
    return [
        (b"\x16" + varint(size) + b"\x26\x34", b"\x16" + varint(size - 14) + b"\x26\x34"),
        (bytes([len(writer)]) + writer, b"\x0aparquet-mr"),
    ]


@pytest.mark.parametrize("mistake", [no_rows, dictionary_at_zero, foreign_field, short_column])
def test_the_mistakes_of_old_parquet_writers_are_read_past(db, tmp_path, mistake):
    table, path = pa.table({"a": pa.array([1, 2, None, 1, 2, 2], pa.int32())}), tmp_path / "t.parquet"
    pq.write_table(table, path, compression="none")
    file, whole = pq.read_metadata(path), path.read_bytes()
    pages, footer = whole[: -8 - file.serialized_size], whole[-8 - file.serialized_size : -8]
    for written, mistaken in mistake(file):
        assert footer.count(written) == 1
        footer = footer.replace(written, mistaken)
    path.write_bytes(pages + footer + len(footer).to_bytes(4, "little") + b"PAR1")
    db.register("t", path)
    assert db.sql("SELECT * FROM t").fetchall() == rows_of(pq.read_table(path)) == rows_of(table)


@pytest.mark.parametrize(
    "options",
    [
        {"use_dictionary": False},
        {"use_dictionary": False, "data_page_version": "2.0"},
        {"use_dictionary": True},
        {"use_deprecated_int96_timestamps": True},
    ],
)
def test_a_page_with_a_wrong_checksum_is_an_error(db, tmp_path, options):
    nanos, path = 0x1122334455, tmp_path / "t.parquet"
    table = pa.table({"a": pa.array([1, nanos, 2**40], pa.timestamp("ns"))})
    pq.write_table(table, path, compression="none", write_page_checksum=True, **options)
    db.register("t", path)
    assert db.sql("SELECT * FROM t").to_arrow() == table
    path.write_bytes(
        path.read_bytes().replace(nanos.to_bytes(8, "little"), (nanos + 1).to_bytes(8, "little"))
    )
    with pytest.raises(OSError, match="CRC"):
        pq.read_table(path, page_checksum_verification=True)

    packed = tmp_path / "t.parquet.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    db.sql(f"CREATE EXTERNAL TABLE e STORED AS PARQUET LOCATION '{path}'")
    for source in [f"'{path}'", f"read_file('{packed}')", "e"]:
        with pytest.raises(knapdb.Error, match="checksum"):
            db.sql(f"SELECT * FROM {source}")
    with pytest.raises(knapdb.Error, match=r"t\.parquet.*checksum"):
        db.register("t", path)


def test_nested_columns_match_whatever_their_field_ids(db, tmp_path):
    rows = "SELECT [1, 2] AS l, {'x': [3]} AS s, MAP {'k': 4} AS m"
    duckdb.sql(f"COPY ({rows}) TO '{tmp_path}/a.parquet' (FIELD_IDS 'auto')")
    duckdb.sql(f"COPY ({rows}) TO '{tmp_path}/b.parquet'")
    db.register("t", tmp_path)
    assert db.sql("SELECT * FROM t").fetchall() == duckdb.sql(rows).fetchall() * 2


def write_sheet(path, rows, from_1904=False):
    """`rows` are lists of cells in XML. The style 1 is a date."""
    cells = "".join(f"<row>{''.join(row)}</row>" for row in rows)
    relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="a" Type="{}/{}" Target="{}"/></Relationships>'.format
    parts = {
        "_rels/.rels": link(relation, "officeDocument", "xl/workbook.xml"),
        "xl/workbook.xml": f'<workbook xmlns:r="{relation}"><workbookPr date1904="{int(from_1904)}"/>'
        '<sheets><sheet name="S" sheetId="1" r:id="a"/></sheets></workbook>',
        "xl/_rels/workbook.xml.rels": link(relation, "worksheet", "worksheets/s.xml"),
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>',
        "xl/worksheets/s.xml": f"<worksheet><sheetData>{cells}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(path, "w") as workbook:
        for name, text in parts.items():
            workbook.writestr(name, text)


def names(*texts):
    return [f'<c t="inlineStr"><is><t>{text}</t></is></c>' for text in texts]


@pytest.mark.parametrize("formula", ["<f>A2*2</f><v/>", "<f>A2*2</f>", '<f t="shared" si="0"/>'])
def test_a_formula_with_no_saved_value_is_pointed_out(db, tmp_path, formula):
    cells = ["<f>A2*2</f><v>2</v>", formula, formula]
    write_sheet(
        tmp_path / "t.xlsx", [names("n", "twice"), *(["<c><v>1</v></c>", f"<c>{cell}</c>"] for cell in cells)]
    )
    with pytest.warns(knapdb.Warning, match='"twice" has 2 formulas with no saved value, from row 3 on'):
        db.register("t", tmp_path / "t.xlsx")
    assert db.sql("SELECT twice FROM t").fetchall() == [(2,), (None,), (None,)]


@pytest.mark.parametrize("epoch", [dt.date(1899, 12, 30), dt.date(1904, 1, 1)])
def test_a_sheet_s_dates_may_come_before_its_epoch(db, tmp_path, epoch):
    days = [dt.date(800, 12, 25), dt.date(1890, 1, 1), dt.date(1903, 12, 17), dt.date(2024, 2, 29)]
    rows = [[f'<c s="1"><v>{(day - epoch).days}</v></c>'] for day in days]
    write_sheet(tmp_path / "t.xlsx", [names("day"), *rows], from_1904=epoch.year == 1904)
    db.register("t", tmp_path / "t.xlsx")
    assert db.sql("SELECT day FROM t").fetchall() == [(day,) for day in days]


KEYS = [
    pa.array([0, None, -7]),
    pa.array([False, None, True]),
    pa.array([0.0, None, 2.5]),
    pa.array([dt.date(1970, 1, 1), None, dt.date(2024, 2, 29)]),
    pa.array([dt.datetime(1970, 1, 1), None, dt.datetime(2024, 2, 29, 10, 30)]),
    pa.array([Decimal("0.00"), None, Decimal("2.50")]),
    pa.array(["", None, "NULL", "null", "a/b", "a=b", "50%", "%41", "é ?", ".."]),
    pa.array(["x", None, "y"]).dictionary_encode("encode"),
]


@pytest.mark.parametrize("keys", KEYS, ids=lambda keys: str(keys.type))
def test_every_key_of_a_partitioned_copy_reads_back(db, tmp_path, keys):
    table = pa.table({"v": range(len(keys)), "k": keys, "j": [None, *range(1, len(keys))]})
    db.register("t", table)
    db.sql(f"COPY t TO '{tmp_path}/' STORED AS PARQUET PARTITIONED BY (k, j)")
    assert db.sql(f"SELECT v, k, j FROM '{tmp_path}' ORDER BY v").fetchall() == rows_of(table)

    schema = pa.schema({"k": getattr(keys.type, "value_type", keys.type), "j": pa.int64()})
    # PyArrow reads no decimal from a folder's name.
    if not pa.types.is_decimal(keys.type):
        read = ds.dataset(tmp_path, partitioning=ds.partitioning(schema, flavor="hive")).to_table()
        assert rows_of(read.sort_by("v")) == rows_of(table)
    nulls = duckdb.sql(f"SELECT v FROM '{tmp_path}/*/*/*.parquet' WHERE k IS NULL")
    assert nulls.fetchall() == [(1,)]


def test_a_partitioned_copy_keeps_its_order_and_can_keep_its_keys(db, tmp_path):
    rows = "SELECT value AS v, nullif(value % 2, 0) AS k FROM range(50000) ORDER BY k, v DESC"
    keep = "OPTIONS ('execution.keep_partition_by_columns' true)"
    for folder, options, columns in [("a", "", ["v"]), ("b", keep, ["v", "k"])]:
        db.sql(f"COPY ({rows}) TO '{tmp_path / folder}/' STORED AS PARQUET PARTITIONED BY (k) {options}")
        (file,) = (tmp_path / folder / "k=__HIVE_DEFAULT_PARTITION__").iterdir()
        table = pq.ParquetFile(file).read()
        assert (table.column_names, table["v"].to_pylist()) == (columns, list(range(49998, -1, -2)))


def test_a_key_that_cannot_be_filed_is_refused(db, tmp_path):
    for key, cause in [("[1]", "lists"), ("'__HIVE_DEFAULT_PARTITION__'", "read back as NULL")]:
        with pytest.raises(knapdb.Error, match=cause):
            db.sql(f"COPY (SELECT 1 AS v, {key} AS k) TO '{tmp_path}/' STORED AS CSV PARTITIONED BY (k)")
    db.sql(
        f"CREATE EXTERNAL TABLE e (v INT, k INT) STORED AS PARQUET PARTITIONED BY (k) LOCATION '{tmp_path}/'"
    )
    with pytest.raises(knapdb.Error, match='NULL under the key "k"'):
        db.sql("INSERT INTO e VALUES (1, NULL)")
    db.sql("INSERT INTO e VALUES (2, 3)")
    assert rows_of(pq.read_table(tmp_path)) == [(2, 3)]


@pytest.mark.parametrize("query", ["FROM t", "FROM t WHERE n % 3 = 0 ORDER BY n DESC", "FROM t WHERE n < 0"])
def test_chunks_with_different_dictionaries_are_copied_to_arrow(db, tmp_path, query):
    rng, batches = random.Random(1), []
    for start in range(0, 30_000, 10_000):
        words = [None, *(f"word {number}" for number in rng.sample(range(200), 100))]
        coded = pa.DictionaryArray.from_arrays(pa.array(rng.choices(range(101), k=10_000), pa.int8()), words)
        lists = pa.ListArray.from_arrays(range(10_001), pa.StructArray.from_arrays([coded], ["d"]))
        batches.append(pa.record_batch({"n": range(start, start + 10_000), "d": coded, "l": lists}))
    table = pa.Table.from_batches(batches)
    db.register("t", table)
    db.sql(f"COPY (SELECT * {query}) TO '{tmp_path}/t.arrow'")

    read, rows = pa.ipc.open_file(tmp_path / "t.arrow").read_all(), rows_of(table)
    assert rows_of(read) == ([] if "<" in query else rows[::3][::-1] if "%" in query else rows)
    assert read.select(["d"]).to_pandas()["d"].dtype == "category"


def test_a_join_s_repeated_names_are_copied_to_arrow(db, tmp_path):
    db.register("t", pa.table({"d": pa.array(["x"]).dictionary_encode()}))
    db.sql(f"COPY (SELECT * FROM t a, t b) TO '{tmp_path}/t.arrow'")
    read = pa.ipc.open_file(tmp_path / "t.arrow").read_all()
    assert (read.column_names, [column.to_pylist() for column in read]) == (["d", "d"], [["x"], ["x"]])
