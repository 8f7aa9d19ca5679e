"""Threads, signals, forks and exit. A hang fails by the limit on the script that has it."""

import os
import random
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import knapdb

ENDLESS = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 8"


def test_threads_share_a_connection(db):
    db.sql("CREATE TABLE t AS SELECT value * 7919 % 200000 AS a FROM range(200000)")

    def ask(seed):
        low = random.Random(seed).randrange(190_000)
        return (
            db.sql("SELECT sum(a) FROM t WHERE a BETWEEN ? AND ?", [low, low + 99]).fetchone()[0] - 100 * low
        )

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(ask, range(400))) == {sum(range(100))}


@pytest.mark.parametrize("stop", [knapdb.Connection.interrupt, knapdb.Connection.close])
def test_another_thread_runs_and_can_stop_a_query(db, stop):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(db.sql, ENDLESS)
        while not wait([running], timeout=0.3).done:
            stop(db)
    with pytest.raises(knapdb.Error, match=r"cancelled|closed"):
        running.result()


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_stops_only_the_main_thread_s_query(python):
    assert python(f"""
        import knapdb, os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        db = knapdb.connect()
        other = threading.Thread(target=db.sql, args=[{ENDLESS!r}], daemon=True)
        other.start()
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            db.sql({ENDLESS!r})
        except KeyboardInterrupt:
            other.join(0.3)
            print(other.is_alive(), db.sql("SELECT 1").fetchall())
    """) == ["True [(1,)]"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_a_fork_may_connect_only_if_its_parent_had_not(python):
    assert python("""
        import knapdb, os, sys
        if os.fork() == 0:
            print(knapdb.connect().sql("SELECT count(*) FROM range(100000)").fetchone())
            sys.exit()
        os.wait()
        db = knapdb.connect()
        db.sql("CREATE TABLE t AS SELECT * FROM range(10)")
        if os.fork() == 0:
            for use in (lambda: db.sql("SELECT 1"), knapdb.connect):
                try:
                    use()
                except knapdb.InterfaceError as error:
                    print("fork" in str(error))
            db.close()
            del db
            sys.exit()
        print(os.wait()[1], db.sql("SELECT count(*) FROM t").fetchone())
    """) == ["(100000,)", "True", "True", "0 (10,)"]


@pytest.mark.parametrize("ending", ["pass", "db.close()", "del db"])
def test_the_interpreter_exits_while_the_tuner_works(python, ending):
    assert python(f"""
        import knapdb, numpy, pyarrow, time
        db = knapdb.connect(budget=1)
        db.register("t", pyarrow.table({{"a": numpy.arange(30_000_000) * 7919 % 30_000_000}}))
        print({{db.sql("SELECT count(*) FROM t WHERE a < 10").fetchone() for _ in range(3)}})
        time.sleep(0.02)
        {ending}
    """) == ["{(10,)}"]


def test_a_closed_connection_says_so_and_its_results_last():
    with knapdb.connect() as db:
        result, cursor = db.sql("SELECT 1"), db.cursor()
    for use in (
        db.cursor,
        db.commit,
        lambda: cursor.execute("SELECT 1"),
        lambda: db.register("t", {"a": [1]}),
    ):
        with pytest.raises(knapdb.InterfaceError, match="closed"):
            use()
    db.close()
    assert result.fetchall() == [(1,)]
