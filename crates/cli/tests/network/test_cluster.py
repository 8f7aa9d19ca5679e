"""Two worker processes give the answers of one machine."""

import json
import signal

import boto3
import duckdb
import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer

FILES, ROWS_A_FILE = 40, 2500
QUERIES = [
    "SELECT count(*), sum(b), min(f), max(s) FROM t WHERE a BETWEEN 1000 AND 3000",
    "SELECT a, s FROM t WHERE a < 9 OR a IS NULL ORDER BY a, s",
    "SELECT s, count(*), max(f), count(DISTINCT b) FROM t"
    " WHERE CAST(a AS DECIMAL(9, 1)) > 50.5 GROUP BY s ORDER BY s",
    "SELECT u.label, sum(t.a) FROM t JOIN u ON t.b = u.b WHERE t.a < 50000 GROUP BY 1 ORDER BY 1",
    "SELECT count(*), count(y.a) FROM t x LEFT JOIN t y ON x.a = y.a + 50000",
    "SELECT count(*) FROM t WHERE b NOT IN (SELECT b FROM u) AND a > (SELECT avg(a) FROM t)",
    "SELECT count(*), sum(a) FROM (SELECT a FROM t UNION ALL SELECT 1)",
    "SELECT max(a + (SELECT max(b) FROM u)), (SELECT a FROM t WHERE a < 0) AS none FROM t",
    "SELECT b, sum(n), sum(x), sum(y * a) FROM (SELECT a, b,"
    " count(*) FILTER (WHERE a < 9) OVER (PARTITION BY b) n,"
    " lag(a) OVER (PARTITION BY b ORDER BY a DESC) x, lag(a) OVER (PARTITION BY b ORDER BY a) y"
    " FROM t WHERE a < 999) GROUP BY b ORDER BY b",
    "SELECT sum(a) FROM t JOIN near ON t.b = near.b",
]
NEAR = "CREATE TABLE near AS SELECT value AS b FROM range(3)"


@pytest.fixture
def sources(tmp_path):
    rng, rows = np.random.default_rng(1), FILES * ROWS_A_FILE
    a, f = rng.permutation(rows), rng.integers(100, size=rows) / 4
    f[::9973] = np.nan
    table = pa.table({"a": pa.array(a, mask=a % 20_000 == 77), "b": a % 13, "f": f, "s": (a % 7).astype(str)})
    (tmp_path / "t").mkdir()
    for number in range(FILES):
        pq.write_table(table.slice(number * ROWS_A_FILE, ROWS_A_FILE), tmp_path / "t" / f"{number}.parquet")
    (tmp_path / "u.csv").write_text("b;label\n1;one\n2;two\n2;deux\n")
    return [tmp_path / "t", tmp_path / "u.csv"]


@pytest.fixture
def workers(start, tmp_path):
    return [start("worker", "--allow", tmp_path, "--set", "min_index_rows=0") for _ in range(2)]


def flag(workers):
    return "--workers=" + ",".join(worker.address for worker in workers)


def answers(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_answers_are_those_of_one_machine(run, workers, sources):
    script = ["--format=json", *sources, "-c", ";".join([NEAR, *QUERIES])]
    expected = answers(run(*script))
    assert answers(run(flag(workers), *script)) == expected
    assert answers(run(flag(workers[:1]), *script)) == expected


def test_what_workers_cannot_answer_is_refused(run, workers, sources):
    for query, cause in [
        ("SELECT count(*) FROM u WHERE b > (SELECT b FROM u)", "more than one row"),
        ("SET datafusion.execution.time_zone = '+01:00'; SELECT to_timestamp(b) FROM u", "time zone"),
        ("WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT b FROM r JOIN u ON b > n) FROM r", "recursive"),
    ]:
        assert cause in run(flag(workers), sources[1], "-c", query).stderr
    sources[1].with_stem("v").write_text("B\n1\n")
    assert "only in case" in run(flag(workers), f"t={sources[1].with_stem('*')}", "-c", "SELECT 1").stderr


def test_shares_stay_with_their_indexes_and_tables_are_read_only(run, workers, sources):
    columns = "sum(rows) AS rows, min(queries) AS least, sum(index_bytes) AS bytes"
    facts = f"SELECT {columns} FROM knapdb_shares GROUP BY worker"
    for runs in (1, 2):
        _, held = answers(run(flag(workers), "--format=json", sources[0], "-c", f"{QUERIES[0]}; {facts}"))
        assert [(each["least"], each["bytes"] > 0) for each in held] == [(runs, True)] * 2
        assert sum(each["rows"] for each in held) == FILES * ROWS_A_FILE
    assert "read-only" in run(flag(workers), sources[0], "-c", "DELETE FROM t").stderr


def test_row_groups_and_folders_of_keys_are_spread(run, workers, tmp_path):
    for key in (1, 2):
        (tmp_path / "t" / f"k={key}").mkdir(parents=True)
        columns = {"a": np.arange(300_000, dtype=f"i{4 * key}"), f"only{key}": np.ones(300_000, "i1")}
        pq.write_table(pa.table(columns), tmp_path / "t" / f"k={key}" / "a.parquet", row_group_size=50_000)
    query = "SELECT k, sum(a), count(only1), count(only2) FROM t WHERE a > 5 GROUP BY k ORDER BY k"
    script = ["--format=json", tmp_path / "t", "-c", query]
    *spread, shares = answers(run(flag(workers), *script, "-c", "SELECT rows FROM knapdb_shares"))
    assert (spread, shares) == (answers(run(*script)), [{"rows": 100_000}] * 6)


def test_nested_columns_are_spread_whatever_their_ids_and_names(run, workers, tmp_path):
    (tmp_path / "t").mkdir()
    columns = """n, [n, 2] AS l, {'say "hi"': [{'ชื่อ': n}]} AS s, MAP {'k': n} AS m"""
    for number, options in enumerate(
        ["(FIELD_IDS 'auto')", "(FIELD_IDS {l: {__duckdb_field_id: 9, element: 7}})", ""]
    ):
        path = tmp_path / "t" / f"{number}.parquet"
        duckdb.sql(f"COPY (SELECT {columns} FROM (SELECT {number} AS n)) TO '{path}' {options}")
    query = "SELECT * FROM t WHERE l[1] >= 0 ORDER BY n"
    expected = [{"n": n, "l": [n, 2], "s": {'say "hi"': [{"ชื่อ": n}]}, "m": {"k": n}} for n in range(3)]
    assert answers(run(flag(workers), "--format=json", tmp_path / "t", "-c", query)) == [expected]


def test_a_worker_checks_a_page_s_checksum(run, workers, tmp_path):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"s": ["a", "intact", "z"]}), path, compression="none", write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(b"intact", b"broken"))
    assert "checksum" in run(flag(workers), path, "-c", "SELECT * FROM t").stderr


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_worker_changes_no_answer(start, workers, sources, blow):
    with start("serve", flag(workers), *sources).connect() as connection:
        before = [repr(connection.execute(query).fetchall()) for query in QUERIES[:4]]
        workers[0].process.send_signal(blow)
        assert [repr(connection.execute(query).fetchall()) for query in QUERIES[:4]] == before
        workers[1].process.kill()
        with pytest.raises(psycopg.Error, match="does not answer"):
            connection.execute(QUERIES[0])


def test_a_worker_lost_among_the_rows_is_an_error(start, workers, sources):
    with start("serve", flag(workers), *sources).connect() as connection:
        rows = connection.cursor().stream("SELECT repeat(s, 20000) FROM t")
        next(rows)
        workers[0].process.kill()
        with pytest.raises(psycopg.Error, match="not whole"):
            sum(1 for _ in rows)
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (FILES * ROWS_A_FILE,)


def test_a_changed_file_is_loaded_again(start, workers, sources):
    with start("serve", flag(workers), sources[1]).connect() as connection:
        assert connection.execute("SELECT sum(b) FROM u WHERE b > 0").fetchone() == (5,)
        sources[1].write_text("b;label\n10;ten\n")
        assert connection.execute("SELECT sum(b) FROM u WHERE b > 0").fetchone() == (10,)
        sources[1].write_text("b;label\n0.5;half\n")
        with pytest.raises(psycopg.Error, match='column "b"'):
            connection.execute("SELECT sum(b) FROM u WHERE b > 0")


def test_a_worker_checks_its_token(start, run, sources, tmp_path):
    assert "KNAPDB_TOKEN" in run("worker", "--listen", "0.0.0.0:0").stderr
    workers = [start("worker", "--allow", tmp_path, KNAPDB_TOKEN="right") for _ in range(2)]
    script = [flag(workers), "--format=json", sources[0], "-c", "SELECT count(DISTINCT s) AS n FROM t"]
    for token in ("", "righ", "wrong"):
        refused = run(*script, KNAPDB_TOKEN=token)
        assert (refused.returncode, "another KNAPDB_TOKEN" in refused.stderr) == (1, True)
    assert answers(run(*script, KNAPDB_TOKEN="right")) == [[{"n": 7}]]


def test_a_worker_reads_only_where_it_is_allowed(start, run, sources):
    folder, outside = sources
    worker, link, beside = start("worker", "--allow", folder), folder / "link.csv", folder.with_suffix(".csv")
    link.symlink_to(outside)
    beside.write_text("a\n1\n")
    for path in (outside, link, beside, folder / ".." / outside.name, folder / "*.csv"):
        refused = run(flag([worker]), path, "-c", "SELECT 1")
        assert (refused.returncode, "--allow" in refused.stderr) == (1, True), path
    worker.process.terminate()
    assert worker.process.wait(60) == 0


def test_sources_may_be_in_s3(start, run):
    service = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    service.start()
    try:
        endpoint = f"http://127.0.0.1:{service.get_host_and_port()[1]}"
        s3 = boto3.client(
            "s3", "us-east-1", endpoint_url=endpoint, aws_access_key_id="k", aws_secret_access_key="s"
        )
        s3.create_bucket(Bucket="data")
        for key, text in [
            ("t/k=1/a.csv", "a\n1\n"),
            ("t/k=2/a b.csv", "a\n2\n"),
            ("t/_SUCCESS", ""),
            ("t/.old/a.csv", "a\n10\n"),
            ("t/k=1/~$a.csv", "a\n20\n"),
            ("t/about.json", '[{"a": 40}]'),
            ("t2.csv", "a\n3\n"),
        ]:
            s3.put_object(Bucket="data", Key=key, Body=text)
        aws = {
            "AWS_ENDPOINT": endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": "k",
            "AWS_SECRET_ACCESS_KEY": "s",
        }
        workers = flag([start("worker", "--allow", "s3://data/t", **aws) for _ in range(2)])
        for source, expected in [("t", {"a": 3, "k": 3}), ("t/*/a.csv", {"a": 1, "k": 1})]:
            query = "SELECT sum(a) AS a, sum(k) AS k FROM t"
            assert answers(run(workers, "--format=json", f"t=s3://data/{source}", "-c", query, **aws)) == [
                [expected]
            ]
        assert "about.json" in run(workers, "s3://data/t", "-c", "SELECT 1", **aws).stderr
        assert "--allow" in run(workers, "s3://data/t2.csv", "-c", "SELECT 1", **aws).stderr
    finally:
        service.stop()
