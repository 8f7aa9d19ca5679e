"""Whole queries with given result columns: SELECT, grouping, set operations, WITH, order and limits."""

from dataclasses import replace

from .scope import Column, Relation, Scope
from .sources import Outer, Sources
from .tables import Field
from .tree import EMPTY, Node, listed, optional

SET_OPERATIONS = ["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]


def item(expression: Node, name: str) -> Node:
    return Node("{} AS " + name, (expression,), labels=(name,))


def statement(template: str, *children: Node, tag: str = "", spares: tuple[int, ...] = ()) -> Node:
    return Node(template, children, tag=tag, is_query=True, spares=spares)


class Queries(Sources):
    def query(self, fields: list[Field], outer: Outer) -> Node:
        body = self.body(fields, outer)
        if not self.chance(0.13):
            return body
        return statement("{}{}{}", body, self.order(fields), self.limit(), spares=(0,))

    def body(self, fields: list[Field], outer: Outer) -> Node:
        """A query with no ORDER BY of its own."""
        if self.fuel <= 0 or not self.chance(0.13):
            return self.select(fields, outer)
        self.fuel -= 1
        word = self.random.choice(SET_OPERATIONS)
        left = self.query(fields, outer)
        # Unrelated queries seldom share a row.
        right = self.values.varied(left) if self.chance(0.3) else self.query(fields, outer)
        sides = [
            side if side.tag == "SELECT" else statement("({})", side, spares=(0,)) for side in (left, right)
        ]
        return statement(f"{{}} {word} {{}}", *sides, tag=word, spares=(0, 1))

    def with_clause(self) -> Node:
        """Defines a CTE, which the caller removes from `relations` after the query that uses it."""
        self.fuel -= 1
        name, fields = self.name("w"), [Field(self.name("c"), "int"), *self.some_fields(2)]
        if self.chance(0.1):
            fields, column = fields[:1], fields[0].name
            step = f"SELECT {column} + 1 FROM {name} WHERE {column} < {self.random.randint(0, 5)}"
            text = f"WITH RECURSIVE {name} AS (SELECT CAST(0 AS BIGINT) AS {column} UNION ALL {step}) "
            clause = optional(text, tag="recursive CTE")
        else:
            clause = optional(f"WITH {name} AS ({{}}) ", self.query(fields, []))
        self.relations.append(Relation(name, tuple(fields), "CTE"))
        return clause

    def order(self, fields: list[Field], first: Node = EMPTY) -> Node:
        """By every result column, so that rows which tie are equal."""
        shuffled = self.random.sample(fields, len(fields))
        keys = [self.sort_key(Node(field.name), (field.name,)) for field in shuffled]
        return Node(" ORDER BY {}", (listed([first, *keys]),), tag="ORDER BY")

    def limit(self, rows: int | None = None) -> Node:
        count = self.random.choice([0, 1, 1, 1, 2, 2, 2, 3, 3, 5]) if rows is None else rows
        skipped = self.random.randint(1, 2) if self.chance(0.3) else 0
        if self.chance(0.06):
            offset = optional(f" OFFSET {skipped} ROWS", tag="OFFSET") if skipped else EMPTY
            return Node(f"{{}} FETCH FIRST {count} ROWS ONLY", (offset,), tag="FETCH")
        offset = optional(f" OFFSET {skipped}", tag="OFFSET") if skipped else EMPTY
        return Node(f" LIMIT {count}{{}}", (offset,), tag="LIMIT")

    def select(
        self, fields: list[Field], outer: Outer, *, one_row: bool = False, inexact: bool = False
    ) -> Node:
        """With `inexact` it may have one more column, which is right only to rounding."""
        return self.select_in_scope(fields, outer, one_row=one_row, inexact=inexact)[0]

    def select_in_scope(
        self, fields: list[Field], outer: Outer, *, one_row: bool = False, inexact: bool = False
    ) -> tuple[Node, Scope | None]:
        """Also gives the scope of its ORDER BY, unless that is held to the result columns."""
        source, rows = self.from_clause(outer)
        where = self.where(rows)
        scope, group, having = rows, EMPTY, EMPTY
        if one_row or self.chance(0.25):
            scope, group = self._grouping(rows, has_keys=not one_row and self.chance(0.7))
            if self.chance(0.1 if one_row else 0.35):
                having = optional(" HAVING {}", self.predicate(scope, 1), tag="HAVING")
        shown = replace(scope, allows_windows=not one_row and self.chance(0.08 if outer else 0.2))
        depth = self.random.choice([0, 0, 1] if outer else [0, 1, 1, 2])
        items = [item(self.expression(field.type, shown, depth), field.name) for field in fields]
        if scope.grouped and group is EMPTY:
            # Without an aggregate of its own it would not be a query of one row.
            items[0] = item(self._with_aggregate(fields[0], rows, items[0].children[0]), fields[0].name)
        distinct = optional("DISTINCT ", tag="DISTINCT") if self.chance(0.1) else EMPTY
        if distinct is EMPTY and inexact:
            name = self.name("c")
            if scope.grouped and self.chance(0.3):
                items.append(item(self.inexact_aggregate(rows), name))
            elif shown.allows_windows and self.chance(0.3):
                items.append(item(self.inexact_window(shown), name))
        if group.tag in ("ROLLUP", "CUBE", "GROUPING SETS") and inexact and self.chance(0.4):
            key = replace(scope.columns[0].node, type=None)
            items.append(item(Node("GROUPING({})", (key,), tag="GROUPING"), self.name("c")))
        parts = distinct, listed(items), source, where, group, having
        node = statement("SELECT {}{} FROM {}{}{}{}", *parts, tag="SELECT")
        return node, scope if distinct is EMPTY else None

    def _with_aggregate(self, field: Field, rows: Scope, drawn: Node) -> Node:
        if drawn.tag == "aggregate" or any(child.tag == "aggregate" for child in drawn.children):
            return drawn
        return self.aggregate(field.type, rows)

    def where(self, scope: Scope) -> Node:
        terms = []
        levels = [number for number, level in enumerate(scope.outer) if level]
        if levels and self.chance(0.65):
            number, is_equality = self.random.choice(levels), self.chance(0.65)
            tag = "correlated across levels" if number else "correlated"
            outside = [
                Column(Node(f"{each.source}.{each.name}", type=each.type, tag=tag), each.type)
                for each in scope.outer[number]
            ]
            link = self.link(scope.columns, outside, "=" if is_equality else "")
            by = "correlated by equality" if is_equality else "correlated by inequality"
            terms.append(Node("{}", (link,), "bool", by))
        if self.chance(0.35 if terms else 0.6):
            terms.append(self.predicate(scope, self.random.choice([0, 1] if scope.outer else [0, 1, 1, 2])))
        if len(terms) == 2:
            word = "AND" if self.chance(0.8) else "OR"
            terms = [Node(f"({{}} {word} {{}})", tuple(terms), "bool", word)]
        return optional(" WHERE {}", terms[0], tag="WHERE") if terms else EMPTY

    def _grouping(self, rows: Scope, has_keys: bool) -> tuple[Scope, Node]:
        if not has_keys:
            return Scope([], rows.outer, grouped=rows), EMPTY
        drawn = self.random.choices(rows.columns, k=self.random.choice([1, 1, 2]))
        keys = list({key.node.template: replace(key, is_exact=False) for key in drawn}.values())
        if keys[0].type == "int" and self.chance(0.15):
            keys[0] = Column(Node(f"({keys[0].node.template} % 2)", type="int"), "int")
        nodes = [replace(key.node, type=None) for key in keys]
        if self.chance(0.75):
            clause = Node(" GROUP BY {}", (listed(optional("{}", node) for node in nodes),), tag="GROUP BY")
            return Scope(keys, rows.outer, nodes, is_key_unique=True, grouped=rows), clause
        word = self.random.choice(["ROLLUP", "CUBE", "GROUPING SETS"])
        if word == "GROUPING SETS":
            sets = [optional("({})", node) for node in nodes]
            nodes = [*sets, optional("()") if self.chance(0.5) else optional("({})", listed(nodes))]
        clause = Node(f" GROUP BY {word} ({{}})", (listed(nodes),), tag=word)
        return Scope(keys, rows.outer, grouped=rows), clause
