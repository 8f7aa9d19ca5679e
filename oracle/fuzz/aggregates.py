"""Calls of aggregates and of window functions, whose value does not depend on the order of work."""

from dataclasses import replace

from .expressions import Expressions
from .scope import Scope
from .tree import EMPTY, Node, Type, listed, optional

DIRECTIONS = [" NULLS FIRST", " NULLS LAST", " DESC NULLS FIRST", " DESC NULLS LAST"]
BOUNDS = ["UNBOUNDED PRECEDING", "2 PRECEDING", "1 PRECEDING", "CURRENT ROW", "1 FOLLOWING", "2 FOLLOWING"]


class Aggregates(Expressions):
    def sort_key(self, node: Node, labels: tuple[str, ...] = ()) -> Node:
        return Node("{}" + self.random.choice(DIRECTIONS), (node,), labels=labels)

    def aggregate(self, kind: Type, rows: Scope) -> Node:
        # An aggregate of outer columns alone would belong to the outer query.
        local = replace(rows, outer=[])
        call = self._call(kind, local, allows_distinct=True)
        if kind == "int" and self.chance(0.06):
            pair = self.column(kind, rows.columns), self.outer_column(kind, rows)
            if pair[0] and pair[1]:
                call = Node("count(NULLIF({}, {}))", (replace(pair[0], type=None), pair[1]), tag="count")
        return self._finished(kind, call, self._filter(local), EMPTY, "aggregate")

    def inexact_aggregate(self, rows: Scope) -> Node:
        """Right only to rounding, so nothing may compare it."""
        return replace(self._inexact_call(rows), tag="inexact aggregate")

    def inexact_window(self, scope: Scope) -> Node:
        over = self._over(scope, is_total=self._takes_total_order(scope), has_frame=True)
        return Node("{}{}", (self._inexact_call(scope), over), tag="inexact window")

    def _inexact_call(self, rows: Scope) -> Node:
        # With no negative terms, nothing cancels.
        kind: Type = "float" if any(column.type == "float" for column in rows.columns) else "int"
        argument = self.column(kind, rows.columns) or self.values.constant(kind)
        return Node(self.random.choice(["sum", "avg"]) + "(abs(CAST({} AS DOUBLE PRECISION)))", (argument,))

    def _finished(self, kind: Type, call: Node, only: Node, over: Node, tag: str) -> Node:
        node = Node("{}{}{}", (call, only, over), kind, tag)
        if kind == "int" and call.tag == "sum":
            node.variants = {"duckdb": "CAST({}{}{} AS BIGINT)"}
        return node

    def _filter(self, rows: Scope) -> Node:
        if not self.chance(0.12):
            return EMPTY
        return optional(" FILTER (WHERE {})", self.predicate(replace(rows, grouped=None), 0), tag="FILTER")

    def _call(self, kind: Type, rows: Scope, allows_distinct: bool) -> Node:
        choice = self.random.choice
        name = choice(["min", "max"])
        if kind == "int":
            name = choice(["count", "count", "count(*)", "count(*)", "sum", "sum", "sum", "min", "max"])
        elif kind == "bool":
            name = choice(["bool_and", "bool_or"])
        elif kind in ("decimal", "float") and self.chance(0.5):
            name = "sum"
        if name == "count(*)":
            return Node(name, tag="count")
        argument = None
        if kind == "float" and name == "sum":
            exact = self.column(kind, [column for column in rows.columns if column.is_exact])
            name, argument = (name, replace(exact, type=None)) if exact else ("max", None)
        if argument is None:
            depth = 1 if self.chance(0.4) else 0
            argument = self.expression(self.some_type(rows) if name == "count" else kind, rows, depth)
        is_distinct = allows_distinct and self.chance(0.25 if name in ("count", "sum") else 0.03)
        distinct = optional("DISTINCT ", tag="DISTINCT aggregate") if is_distinct else EMPTY
        return Node(name + "({}{})", (distinct, argument), tag=name)

    def _takes_total_order(self, scope: Scope) -> bool:
        return bool(scope.key) and self.chance(0.6)

    def window(self, kind: Type, scope: Scope) -> Node:
        choice = self.random.choice
        rows = replace(scope, allows_windows=False, allows_subqueries=self.chance(0.2))
        is_total = self._takes_total_order(scope)
        only, has_frame = EMPTY, False
        if kind == "int" and self.chance(0.35):
            name = choice(
                ["row_number()", "row_number()", "ntile(3)"] if is_total else ["rank()", "dense_rank()"]
            )
            call = Node(name, tag=name.split("(")[0])
        elif kind == "float" and self.chance(0.15):
            name = choice(["percent_rank", "cume_dist"])
            call = Node(name + "()", tag=name)
        elif is_total and self.chance(0.45):
            name = choice(["lag", "lead", "first_value", "last_value", "nth_value"])
            has_frame = name.endswith("value")
            rest = Node(", 2") if name == "nth_value" else EMPTY
            if not has_frame and self.chance(0.4):
                rest = optional(f", {choice([0, 1, 2])}, {{}}", self.leaf(kind, Scope([], [])))
                # The default takes the argument's type, which may be too narrow for it.
                rest = rest if kind not in ("int", "float") else optional(", 2")
            call = Node(name + "({}{})", (self.expression(kind, rows, 0), rest), tag=name)
        else:
            call, only, has_frame = self._call(kind, rows, allows_distinct=False), self._filter(rows), True
        return self._finished(kind, call, only, self._over(scope, is_total, has_frame), "window")

    def _over(self, scope: Scope, is_total: bool, has_frame: bool) -> Node:
        choice = self.random.choice
        partition, order, frame = EMPTY, EMPTY, EMPTY
        if scope.columns and self.chance(0.5):
            partition = optional("PARTITION BY {} ", choice(scope.columns).node, tag="PARTITION BY")
        first = choice(scope.columns) if scope.columns and self.chance(0.8) else None
        if is_total and scope.key:
            keys = [optional("{}", self.sort_key(first.node))] if first else []
            keys += [self.sort_key(key, key.labels) for key in scope.key]
            order = Node("ORDER BY {}", (listed(keys),))
            frame = self._frame("ROWS") if has_frame and self.chance(0.8) else EMPTY
            if not scope.is_key_unique:
                # Two windows could number equal rows in different orders.
                scope.key = None
        elif first:
            order = Node("ORDER BY {}", (self.sort_key(replace(first.node, type=None)),))
            if has_frame and self.chance(0.7):
                unit = "RANGE" if first.type in ("int", "timestamp") and self.chance(0.6) else "GROUPS"
                frame = self._frame(unit, in_days=unit == "RANGE" and first.type == "timestamp")
        return Node(" OVER ({}{}{})", (partition, order, frame))

    def _frame(self, unit: str, in_days: bool = False) -> Node:
        first = self.random.randrange(len(BOUNDS))
        ends = BOUNDS[first], self.random.choice([*BOUNDS[max(first, 1) :], "UNBOUNDED FOLLOWING"])
        start, end = (
            f"INTERVAL '{end[0]} days'{end[1:]}" if in_days and end[0].isdigit() else end for end in ends
        )
        return optional(f" {unit} BETWEEN {start} AND {end}", tag=f"{unit} frame")
