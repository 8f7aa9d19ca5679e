"""The fuzzer itself, with a second DuckDB in KnapDB's place."""

import pytest

from oracle.fuzz.cases import Case, State, Statement
from oracle.fuzz.judge import Judge
from oracle.fuzz.rounds import Fuzzer, begin
from oracle.fuzz.shrink import shrink
from oracle.fuzz.tables import Field, Table
from oracle.fuzz.tally import Tally
from oracle.fuzz.tree import Node, constructs

FIELDS = Field("id", "int", "INTEGER"), Field("a", "int", "INTEGER")
STATE = State(None, (), (Table("t", FIELDS, (("1", "2147483647"), ("2", "5"))),))


@pytest.fixture
def judge(suspect, reference, postgres):
    return Judge(suspect, reference, postgres)


def verdict(judge, sql, check="", **variants):
    return judge.rule(Case(STATE, Statement(Node(sql, variants=variants), check))).verdict


@pytest.mark.parametrize(
    ("wrong", "expected"),
    [("a + 1", "both fail"), ("a + 1::BIGINT", "same if wide"), ("if(a = 5, 6, -2147483648)", "different")],
)
def test_an_overflow_may_be_exact_and_may_not_wrap(judge, suspect, wrong, expected):
    suspect.faults = {"a + 1": wrong}
    wide = "SELECT CAST(a AS DECIMAL(38)) + 1 FROM t"
    assert verdict(judge, "SELECT a + 1 FROM t", wide=wide, wide_max=wide, postgres=wide) == expected


@pytest.mark.parametrize("wrong", ["min(a)", "max(a)", "max(NULL)"])
def test_a_subquery_of_several_rows_has_no_value(judge, suspect, wrong):
    suspect.faults = {"SELECT a": f"SELECT {wrong}"}
    variants = {"wide": "SELECT NULL", "wide_max": "SELECT max(a) FROM t"}
    assert verdict(judge, "SELECT (SELECT a FROM t)", **variants) == "different"


def test_postgres_settles_a_dispute(judge, suspect, reference):
    reference.faults = {"min": "max"}
    assert verdict(judge, "SELECT min(a) FROM t") == "duckdb wrong"
    suspect.faults = {"min": "count"}
    assert verdict(judge, "SELECT min(a) FROM t") == "different"
    suspect.faults = {"min": "absent"}
    assert verdict(judge, "SELECT min(a) FROM t") == "refused"


@pytest.mark.parametrize(
    ("wrong", "expected"),
    [("id = 1", "same"), ("id = 2", "different"), ("x", "refused"), ("id = 1; SELECT x", "different")],
)
def test_a_change_is_judged_by_its_table(judge, suspect, wrong, expected):
    suspect.faults = {"id = 1": wrong}
    assert verdict(judge, "DELETE FROM t WHERE id = 1", "SELECT * FROM t") == expected


def test_a_planted_fault_is_found_and_shrunk(judge, suspect):
    suspect.faults = {"LEFT JOIN": "JOIN"}
    state, grammar = begin(1)
    cases = (Case(state, grammar.next()) for _ in range(500))
    cases = (case for case in cases if "LEFT JOIN" in case.script() and len(case.script()) > 1500)

    def fails(case):
        return judge.rule(case).verdict == "different"

    small = shrink(next(filter(fails, cases)), fails, seconds=300)
    assert fails(small)
    assert len(small.statement.tree.sql()) < 150
    assert sum(len(table.rows) for table in small.state.tables) <= 2
    assert "LEFT JOIN" in constructs(small.statement.tree)


def test_postgres_gives_duckdbs_answers(reference, postgres, tmp_path):
    """So the statements have one right answer. Tallies also add up."""
    judge = Judge(postgres, reference, postgres)
    judge.knapdb = judge.postgres
    fuzzer, path = Fuzzer(judge, set(), 0), tmp_path / "tally.json"
    fuzzer.round(2).save(path)
    tally = Tally.load(path)
    tally.add(fuzzer.round(3))
    assert (tally.seeds, tally.verdicts.total()) == ([2, 3], 400)
    assert tally.verdicts["duckdb wrong"] == 0
    assert tally.verdicts["same"] > 360
    assert tally.with_rows["correlated"] > 20


def test_a_seed_gives_the_same_statements():
    def scripts(seed):
        state, grammar = begin(seed)
        return [Case(state, grammar.next()).script() for _ in range(50)]

    assert scripts(5) == scripts(5) != scripts(6)
