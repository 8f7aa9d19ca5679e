from contextlib import closing

from oracle.duckdb_tests import FileRun
from oracle.engines import Engine
from oracle.outcomes import CRASHED, HUNG

FILE = """\
require nothing

statement ok
PRAGMA enable_verification

statement ok
CREATE TABLE t (i INTEGER); INSERT INTO t VALUES (1), (2);

statement ok
INSERT INTO t VALUES (33)

query I
SELECT count(*) FROM t
----
3

foreach n 5 6

query I
SELECT {n}, ';'

endloop

query I
SELECT 7

query I
SELECT * FROM range(2) ORDER BY 1 ASC

query I
SELECT * FROM missing

mode skip

query I
SELECT 8

mode unskip

statement error
SELECT nonsense
----
"""


def test_each_record_gets_its_verdict(reference, suspect):
    suspect.faults = {"(33)": "(absent)", "SELECT 7": "SELECT 70", "ASC": "DESC", "nonsense": "1"}
    findings = list(FileRun("file", reference, suspect).findings(FILE))
    assert [(finding.record.line, finding.verdict) for finding in findings] == [
        (12, "refused"),
        (19, "agree"),
        (24, "different"),
        (27, "reordered"),
        (40, "accepted"),
    ]
    assert findings[0].reason.startswith("set-up: BinderException")
    assert findings[1].actual == [(5, ";")]


def test_an_engine_keeps_its_tables_through_a_crash_and_a_hang():
    with closing(Engine("duckdb", 60)) as engine:
        engine.change("CREATE TABLE t AS SELECT 1 AS i")
        engine.process.kill()
        assert engine.query("SELECT i FROM t") == CRASHED
        engine.timeout_seconds = 0.2
        assert engine.query("SELECT sum(hash(range)) FROM range(1000000000000)") == HUNG
        engine.timeout_seconds = 60
        assert engine.query("SELECT i FROM t") == [(1,)]
