"""What an expression may refer to."""

from dataclasses import dataclass

from .tables import Field
from .tree import Node, Type


@dataclass(frozen=True, slots=True)
class Relation:
    """A table, a view or a CTE."""

    name: str
    fields: tuple[Field, ...]
    tag: str = ""

    @property
    def is_table(self) -> bool:
        return not self.tag


@dataclass(frozen=True, slots=True)
class Column:
    node: Node
    type: Type
    source: str = ""
    """The alias of its table. Without one, it cannot be seen from a subquery."""
    name: str = ""
    is_exact: bool = False


@dataclass(slots=True)
class Scope:
    columns: list[Column]
    outer: list[list[Column]]
    """The columns of each query around this one, from the nearest."""
    key: list[Node] | None = None
    """Rows that agree on these cannot be told apart. An order that ends with them is total."""
    is_key_unique: bool = False
    grouped: "Scope | None" = None
    """After GROUP BY, the scope of the aggregates' arguments."""
    allows_windows: bool = False
    allows_subqueries: bool = True

    def around(self) -> list[list[Column]]:
        """The `outer` of a subquery."""
        return [[column for column in self.columns if column.source], *self.outer]
