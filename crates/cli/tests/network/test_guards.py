"""What `knapdb serve` refuses, and that it then serves the next client."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor, wait

import psycopg
import pytest
import trustme
from psycopg import errors

ENDLESS = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 8"


def serves(server, **options):
    """A seat is free again a moment after its client has gone."""
    for _ in range(200):
        try:
            with server.connect(**options) as connection:
                return connection.execute("SELECT 1").fetchone() == (1,)
        except psycopg.OperationalError:
            time.sleep(0.1)
    return False


def test_a_public_address_needs_a_password(run):
    refused = run("serve", "--listen", "0.0.0.0:0")
    assert (refused.returncode, "KNAPDB_PASSWORD" in refused.stderr) == (1, True)


def test_a_wrong_password_is_refused(start):
    server = start("serve", KNAPDB_PASSWORD="sésame")
    for password in ("sesame", None):
        with pytest.raises(psycopg.OperationalError, match=r"(?i)password"):
            server.connect(password=password)
    assert serves(server, password="sésame", require_auth="scram-sha-256")


def test_tls_is_required_once_it_is_set_up(start, run, tmp_path):
    authority, root, pem = trustme.CA(), tmp_path / "root.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(root)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    server = start("serve", "--tls-cert", pem, "--tls-key", pem, KNAPDB_PASSWORD="x")
    with pytest.raises(psycopg.OperationalError, match="requires TLS"):
        server.connect(password="x", sslmode="disable")
    assert serves(server, password="x", sslmode="verify-full", sslrootcert=root)
    assert (
        "private key" in run("serve", "--listen", "127.0.0.1:0", "--tls-cert", pem, "--tls-key", root).stderr
    )


def test_files_and_shared_settings_need_a_flag(start, tmp_path):
    secret, out = tmp_path / "secret.csv", tmp_path / "out.csv"
    secret.write_text("a\n1\n")
    statements = [
        f"SELECT * FROM '{secret}'",
        f"SELECT (SELECT a FROM read_file('{secret}', header => true))",
        f"CREATE EXTERNAL TABLE e STORED AS CSV LOCATION '{secret}'",
        f"COPY (SELECT 1) TO '{out}'",
        f"EXPLAIN ANALYZE COPY (SELECT 1) TO '{out}'",
        "SET knapdb.threads = 7",
        "SET knapdb.index_memory = '1MB'",
        "SET knapdb.strategy = crack",
        "SET datafusion.runtime.memory_limit = '100G'",
        "SET datafusion.execution.target_partitions = 9",
    ]
    with start("serve").connect() as connection:
        for statement in statements:
            with pytest.raises(errors.InsufficientPrivilege, match="--allow-"):
                connection.execute(statement)
    assert not out.exists()
    allowing = start("serve", "--allow-files", "--allow-settings")
    with allowing.connect() as connection, allowing.connect() as other:
        for statement in statements:
            connection.execute(statement)
        assert (out.exists(), other.execute("SHOW knapdb.index_memory").fetchone()[1]) == (True, "1MB")


def test_a_read_only_server_changes_nothing(start, tmp_path):
    (tmp_path / "t.csv").write_text("a\n1\n")
    with start("serve", tmp_path / "t.csv", "--read-only").connect() as connection:
        for statement in [
            *(
                "DELETE FROM t",
                "UPDATE t SET a = 2",
                "INSERT INTO t VALUES (2)",
                "TRUNCATE t",
                "DROP TABLE t",
            ),
            *("SELECT * INTO u FROM t", "CREATE VIEW v AS SELECT 1", "EXPLAIN ANALYZE DELETE FROM t"),
        ]:
            with pytest.raises(errors.InsufficientPrivilege, match="read-only"):
                connection.execute(statement)
        assert connection.execute("SELECT * FROM t").fetchall() == [(1,)]


def test_an_oversized_or_deep_statement_is_refused(start):
    server = start("serve")
    with server.connect() as connection:
        for parameters in (None, [1]):
            with pytest.raises(errors.ProgramLimitExceeded, match="--max-statement-bytes"):
                connection.execute(f"SELECT {'%s' if parameters else 1}, '{'x' * 2**20}'", parameters)
        for statement in ("SELECT 1" + "+1" * 500_000, "SELECT 1" + " UNION SELECT 1" * 50_000):
            with pytest.raises(psycopg.ProgrammingError, match="a statement may have"):
                connection.execute(statement)
        with pytest.raises(psycopg.OperationalError):
            connection.execute(f"SELECT '{'x' * 2**25}'")
        assert connection.closed
    assert serves(server)


def test_a_statement_can_be_cancelled_or_time_out(start):
    with start("serve").connect() as connection, ThreadPoolExecutor(1) as pool:
        running = pool.submit(connection.execute, ENDLESS)
        while not wait([running], timeout=0.3).done:
            connection.cancel_safe()
        with pytest.raises(errors.QueryCanceled, match="user request"):
            running.result()
        assert connection.execute("SELECT count(*) FROM range(3000000)").fetchone() == (3000000,)
    with start("serve", "--statement-timeout", 1).connect() as connection:
        connection.execute("SET statement_timeout = 0")
        with pytest.raises(errors.QueryCanceled, match="timeout"):
            connection.execute(ENDLESS)


@pytest.mark.parametrize("query", [ENDLESS, "SELECT * FROM range(1000000000000000)"])
def test_a_client_that_vanishes_gives_up_its_seat(start, query):
    server = start("serve", "--max-connections", 1)
    connection = server.connect()
    connection.pgconn.send_query_params(query.encode(), [])
    with pytest.raises(psycopg.OperationalError, match="too many clients"):
        server.connect()
    time.sleep(0.3)
    connection.close()
    assert serves(server)


def test_sigterm_lets_a_running_statement_finish(start):
    server, rows = start("serve"), 300_000
    with server.connect() as busy, server.connect() as idle:
        stream = busy.cursor().stream(f"SELECT value, repeat('x', 200) FROM range({rows})")
        next(stream)
        server.process.send_signal(signal.SIGTERM)
        assert "Stopping" in server.process.stderr.readline()
        assert sum(1 for _ in stream) == rows - 1
        assert server.process.wait(60) == 0
        with pytest.raises(psycopg.OperationalError):
            idle.execute("SELECT 1")
