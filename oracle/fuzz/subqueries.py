"""Subqueries within expressions."""

from .expressions import COMPARISONS
from .queries import Queries, statement
from .scope import Scope
from .sources import Outer
from .tables import Field
from .tree import Dialect, Node, Type


class Subqueries(Queries):
    def subquery(self, kind: Type, scope: Scope) -> Node:
        self.fuel -= 1
        outer = scope.around() if self.chance(0.8) else [[]]
        if kind != "bool":
            return self.scalar(kind, outer)
        draw, no = self.random.random(), "NOT " if self.chance(0.45) else ""
        if draw < 0.27:
            query = self.query(self.some_fields(1), outer)
            return Node(f"({no}EXISTS ({{}}))", (query,), "bool", f"{no}EXISTS")
        kind, sign = self.some_type(scope), self.random.choice(COMPARISONS)
        if draw < 0.34:
            one = self.scalar(kind, outer)
            return Node(f"({{}} {sign} {{}})", (one, self.values.varied(one)), "bool", "twin subqueries")
        left = self.values.constant(kind) if self.chance(0.12) else self.expression(kind, scope, 0)
        if draw < 0.5:
            return Node(f"({{}} {sign} {{}})", (left, self.scalar(kind, outer)), "bool", f"{kind} comparison")
        query = self.query([Field(self.name("c"), kind)], outer)
        if draw < 0.8:
            return Node(f"({{}} {no}IN ({{}}))", (left, query), "bool", f"{no}IN subquery")
        word = self.random.choice(["ANY", "ALL"])
        return Node(f"({{}} {sign} {word} ({{}}))", (left, query), "bool", word)

    def scalar(self, kind: Type, outer: Outer) -> Node:
        fields, draw = [Field(self.name("c"), kind)], self.random.random()
        if kind == "int" and draw < 0.05:
            query = self._count_of_any_rows(outer)
        elif draw < 0.65:
            query = self.select(fields, outer, one_row=True)
        elif draw < 0.92:
            query = statement("{}{}{}", self.body(fields, outer), self.order(fields), self.limit(1))
        elif draw < 0.95:
            nothing = Scope([], outer)
            query = statement("SELECT {}", self.outer_column(kind, nothing) or self.values.constant(kind))
        else:
            query = statement("{}", self.select(fields, outer), tag="maybe several rows")
        # Any of them may have several rows once it is shrunk.
        variants: dict[Dialect, str] = {
            "wide": "(SELECT CASE WHEN count(*) = 1 THEN max(v) END FROM ({}) AS several(v))",
            "wide_max": "(SELECT max(v) FROM ({}) AS several(v))",
        }
        return Node("({})", (query,), kind, "scalar subquery", variants)

    def _count_of_any_rows(self, outer: Outer) -> Node:
        """Which rows the limit keeps is open, but not how many."""
        source, scope = self.from_clause(outer)
        order = " ORDER BY random()" if self.chance(0.4) else ""
        rows = f"SELECT 1 AS one FROM {{}}{{}}{order}{{}}"
        template = f"SELECT count(*) FROM ({rows}) AS {self.name('r')}"
        return statement(template, source, self.where(scope), self.limit(), tag="LIMIT of any rows")
