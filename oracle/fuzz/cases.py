"""A statement together with all that it needs."""

from dataclasses import dataclass, field

from .tables import Table
from .tree import Dialect, Node


@dataclass(frozen=True)
class State:
    zone: str | None
    settings: tuple[str, ...]
    """For KnapDB alone."""
    tables: tuple[Table, ...]
    steps: tuple[Node, ...] = ()
    """The statements that came before."""
    _scripts: dict[Dialect, list[str]] = field(default_factory=dict, init=False, compare=False)

    def script(self, dialect: Dialect) -> list[str]:
        if dialect not in self._scripts:
            script = [f"SET timezone = '{self.zone}'"] if self.zone else []
            if dialect == "knapdb":
                script += self.settings
            elif dialect == "duckdb":
                script.append("SET integer_division = true")
            script += [sql for table in self.tables for sql in table.script(dialect)]
            self._scripts[dialect] = script + [step.sql(dialect) for step in self.steps]
        return self._scripts[dialect]


@dataclass(frozen=True)
class Statement:
    tree: Node
    check: str = ""
    """If it is a change, the query that shows its effect."""

    @property
    def is_ordered(self) -> bool:
        return self.tree.tag == "sorted result"


@dataclass(frozen=True)
class Case:
    state: State
    statement: Statement

    def script(self) -> str:
        """For KnapDB."""
        lines = [*self.state.script("knapdb"), self.statement.tree.sql(), self.statement.check]
        return "".join(f"{line};\n" for line in lines if line)
