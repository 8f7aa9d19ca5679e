"""Runs a case on the engines, and says who is right."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

from ..engines import Database
from ..outcomes import Comparer, Failure, Outcome
from .cases import Case, State
from .tree import Dialect

Verdict = Literal["same", "same if wide", "both fail", "refused", "different", "duckdb wrong", "unjudged"]

MEANINGS: dict[Verdict, str] = {
    "same": "DuckDB's rows",
    "same if wide": "DuckDB fails, and KnapDB has the rows that wider types or PostgreSQL give",
    "both fail": "an error from both, as on an overflow",
    "duckdb wrong": "other rows than DuckDB's, and PostgreSQL sides with KnapDB",
    "unjudged": "DuckDB cannot plan it, or no oracle can run it",
    "refused": "an error, a crash or a hang where DuckDB answers",
    "different": "a wrong answer",
}

COMPARER = Comparer(relative=1e-11, absolute=0, exact=(int, Decimal))
UNPLANNED = ("BinderException", "ParserException", "CatalogException")
# Errors of DuckDB's that the data calls for. Any other says nothing about the right answer.
DATA_ERRORS = (
    "OutOfRange",
    "Conversion",
    "Constraint",
    "InvalidInputException: Invalid Input Error: More than",
)


@dataclass(frozen=True)
class Ruling:
    verdict: Verdict
    outcomes: dict[str, Outcome]
    """By the name of the dialect."""

    @property
    def reason(self) -> str:
        """Why it was refused or not judged."""
        outcome = self.outcomes.get("knapdb" if self.verdict == "refused" else "duckdb")
        return outcome.reason() if isinstance(outcome, Failure) else ""


class Seat:
    """A database that is brought to a case's state, by going on from the last one if it can."""

    def __init__(self, database: Database, dialect: Dialect) -> None:
        self.database, self.dialect = database, dialect
        self._done: list[str] | None = None
        self._failure: Failure | None = None

    def forget(self) -> None:
        self._done = None

    def prepare(self, state: State) -> Failure | None:
        script = state.script(self.dialect)
        if self._done is None or self._done != script[: len(self._done)]:
            self.database.reset()
            self._done, self._failure = [], None
        for sql in script[len(self._done) :]:
            if self._failure:
                break
            self._done.append(sql)
            if isinstance(outcome := self.database.change(sql), Failure):
                self._failure = outcome
        return self._failure

    def run(self, case: Case, dialect: Dialect | None = None) -> Outcome:
        """The rows of a query, or those that show a change."""
        if failure := self.prepare(case.state):
            return failure
        sql = case.statement.tree.sql(dialect or self.dialect)
        if not case.statement.check:
            return self.database.query(sql)
        if isinstance(outcome := self.database.change(sql), Failure):
            return outcome
        assert self._done is not None
        self._done.append(sql)
        return self.database.query(case.statement.check)


class Judge:
    def __init__(
        self, knapdb: Database, duckdb: Database, postgres: Database, naive_is_utc: bool = False
    ) -> None:
        self.naive_is_utc = naive_is_utc
        self.knapdb = Seat(knapdb, "knapdb")
        self.duckdb = Seat(duckdb, "duckdb")
        self.postgres = Seat(postgres, "postgres")

    def rule(self, case: Case) -> Ruling:
        if failure := self.duckdb.prepare(case.state):
            return Ruling("unjudged", {"duckdb": failure})
        expected = self.duckdb.run(case)
        outcomes = {"duckdb": expected}
        if isinstance(expected, Failure) and expected.message.startswith(UNPLANNED):
            return Ruling("unjudged", outcomes)
        outcomes["knapdb"] = self._ask_knapdb(case, outcomes)
        return Ruling(self._verdict(case, outcomes), outcomes)

    def _ask_knapdb(self, case: Case, outcomes: dict[str, Outcome]) -> Outcome:
        check = case.statement.check
        if not check or case.statement.tree.tag == "CREATE VIEW" or self.knapdb.prepare(case.state):
            return self.knapdb.run(case)
        before = self.knapdb.database.query(check)
        actual = self.knapdb.run(case)
        if isinstance(actual, Failure) and not isinstance(before, Failure):
            after = self.knapdb.database.query(check)
            if not isinstance(after, Failure) and not COMPARER.agree(before, after, ordered=False):
                outcomes["knapdb, after its error"] = after
                self.knapdb.forget()
        return actual

    def _verdict(self, case: Case, outcomes: dict[str, Outcome]) -> Verdict:
        expected, actual = outcomes["duckdb"], outcomes["knapdb"]
        if "knapdb, after its error" in outcomes:
            return "different"
        is_due = isinstance(expected, Failure) and expected.message.startswith(DATA_ERRORS)
        if isinstance(actual, Failure):
            if actual.is_fatal or not isinstance(expected, Failure):
                return "refused"
            return "both fail" if is_due else "unjudged"

        comparer = replace(COMPARER, naive_is_utc=self.naive_is_utc and case.state.zone is None)
        ordered = case.statement.is_ordered

        def confirms(outcome: Outcome) -> bool:
            return not isinstance(outcome, Failure) and comparer.agree(outcome, actual, ordered=ordered)

        if confirms(expected):
            return "same"
        if is_due:
            # Which rows an engine evaluates is its own choice. So KnapDB may answer, but only with what
            # exact arithmetic gives, and with nothing that hangs on the value of a subquery of several rows.
            outcomes["wide"] = self.duckdb.run(case, "wide")
            outcomes["wide_max"] = self.duckdb.run(case, "wide_max")
            if confirms(outcomes["wide"]) and confirms(outcomes["wide_max"]):
                return "same if wide"
        outcomes["postgres"] = third = self.postgres.run(case)
        if confirms(third):
            return "same if wide" if isinstance(expected, Failure) else "duckdb wrong"
        if isinstance(expected, Failure) and isinstance(third, Failure):
            # A change that stores what does not fit fails in every dialect, and must.
            wide = [outcomes["wide"], outcomes["wide_max"]] if is_due else []
            is_denied = any(not isinstance(rows, Failure) and not confirms(rows) for rows in wide)
            return "different" if is_denied or (is_due and case.statement.check) else "unjudged"
        return "different"
