"""One round for each seed: its tables and settings, its statements, and what became of them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from random import Random

from ..outcomes import HUNG, shown
from .cases import Case, State, Statement
from .judge import Judge, Ruling, Verdict
from .large import LargeStatements, large_tables
from .scope import Relation
from .shrink import shrink
from .statements import Statements
from .tables import small_tables
from .tally import Tally
from .tree import Node, constructs
from .values import Values

SMALL_ROUND_STATEMENTS = 200
LARGE_ROUND_STATEMENTS = 50
SEEDS_PER_LARGE_ROUND = 40
REPEATED_SHARE = 0.05
MAX_DRAWS = 3000
SHRINK_SECONDS = 30
UNSHRUNK = "not shrunk"


def is_large(seed: int) -> bool:
    return seed % SEEDS_PER_LARGE_ROUND == SEEDS_PER_LARGE_ROUND - 1


def size(seed: int) -> int:
    return LARGE_ROUND_STATEMENTS if is_large(seed) else SMALL_ROUND_STATEMENTS


def begin(seed: int) -> tuple[State, Statements]:
    random = Random(seed)
    values = Values(random)
    tables = large_tables(values) if is_large(seed) else small_tables(values)
    settings = [f"SET knapdb.threads = {random.choice([1, 1, 2, 4])}"]
    if not is_large(seed) and random.random() < 0.3:
        settings.append("SET knapdb.min_index_rows = 0")
    relations = [Relation(table.name, table.fields) for table in tables]
    grammar = (LargeStatements if is_large(seed) else Statements)(values, relations)
    return State(values.session_zone, tuple(settings), tuple(tables)), grammar


def example(case: Case, ruling: Ruling, seed: int) -> str:
    outcomes = "".join(f"-- {name}: {shown(outcome)}\n" for name, outcome in ruling.outcomes.items())
    return f"-- seed {seed}\n{case.script()}{outcomes}"


def _is_settled(ruling: Ruling) -> bool:
    return isinstance(ruling.outcomes.get("postgres"), list)


class Fuzzer:
    def __init__(
        self, judge: Judge, shrunk: set[Verdict], max_shrinks: int, only: Iterable[str] = ()
    ) -> None:
        self.only = set(only)
        self.judge, self.shrunk, self.shrinks_left = judge, shrunk, max_shrinks
        self._signatures: dict[str, set[str]] = {}
        self._seen: Counter[str] = Counter()

    def round(self, seed: int) -> Tally:
        tally = Tally(seeds=[seed])
        state, grammar = begin(seed)
        history: list[Node] = []
        last: Statement | None = None
        for _ in range(size(seed)):
            if last and not last.check and grammar.chance(REPEATED_SHARE):
                statement, extra = Statement(grammar.values.varied(last.tree)), {"asked again"}
            else:
                drawn = (grammar.next() for _ in range(MAX_DRAWS))
                if not (wanted := next(filter(self._is_wanted, drawn), None)):
                    break
                statement, extra = wanted, set()
            case, last = Case(state, statement), statement
            ruling = self.judge.rule(case)
            self._count(tally, ruling, constructs(statement.tree) | extra)
            if ruling.verdict in ("refused", "unjudged", "different", "duckdb wrong"):
                self._record(tally, case, ruling, history, seed)
            if ruling.verdict == "same":
                history.append(statement.tree)
                if statement.check:
                    state = replace(state, steps=(*state.steps, statement.tree))
                if grammar.view:
                    grammar.relations.append(grammar.view)
        return tally

    def _is_wanted(self, statement: Statement) -> bool:
        return not self.only or self.only <= constructs(statement.tree)

    def _count(self, tally: Tally, ruling: Ruling, tags: set[str]) -> None:
        tally.verdicts[ruling.verdict] += 1
        if ruling.verdict != "unjudged":
            tally.ran.update(tags)
        if ruling.verdict == "refused":
            tally.refused.update(tags)
        elif ruling.verdict == "same" and ruling.outcomes["knapdb"]:
            tally.with_rows.update(tags)

    def _record(self, tally: Tally, case: Case, ruling: Ruling, history: list[Node], seed: int) -> None:
        verdict, by_message = ruling.verdict, ruling.verdict in ("refused", "unjudged")
        if by_message:
            group = f"{verdict}: {ruling.reason}"
        else:
            # A failure that has all the constructs of a shrunk one is taken for the same fault.
            tags = constructs(case.statement.tree)
            fitting = [
                name for name, known in self._signatures.items() if name.startswith(verdict) and known <= tags
            ]
            group = max(
                fitting, key=lambda name: len(self._signatures[name]), default=f"{verdict}: {UNSHRUNK}"
            )
        self._seen[group] += 1
        # That may hide another fault, so a group's 2nd, 4th, 8th... member is shrunk as well.
        is_due = self._seen[group] == 1 if by_message else self._seen[group].bit_count() == 1
        is_due = (is_due or group.endswith(UNSHRUNK)) and ruling.outcomes.get("knapdb") != HUNG
        if verdict in self.shrunk and is_due and self.shrinks_left > 0:
            self.shrinks_left -= 1
            if not (small := self._shrink(case, ruling, history)):
                group = group if by_message else f"{verdict}: did not happen again"
            else:
                case, ruling = small
                if not by_message:
                    tags = constructs(case.statement.tree)
                    group = f"{verdict}: {', '.join(sorted(tags)) or 'plain SELECT'}"
                    if tags:
                        self._signatures[group] = tags
            tally.offer(group, example(case, ruling, seed))
        elif by_message or group.endswith(UNSHRUNK):
            tally.offer(group, example(case, ruling, seed))
        tally.groups[group] += 1

    def _shrink(self, case: Case, ruling: Ruling, history: list[Node]) -> tuple[Case, Ruling] | None:
        last = ruling

        def fails(candidate: Case) -> bool:
            nonlocal last
            other = self.judge.rule(candidate)
            if other.verdict != ruling.verdict or other.reason != ruling.reason:
                return False
            # Without PostgreSQL's word, it might have turned into a fault of DuckDB's.
            if _is_settled(ruling) and not _is_settled(other):
                return False
            last = other
            return True

        # It may need the plans and the indexes that earlier queries left behind.
        for start in (case, replace(case, state=replace(case.state, steps=tuple(history)))):
            self.judge.knapdb.forget()
            if fails(start):
                small = shrink(start, fails, SHRINK_SECONDS)
                return small, last
        return None
