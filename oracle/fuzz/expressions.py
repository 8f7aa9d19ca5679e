"""Typed expressions that have the same meaning in each dialect."""

from abc import ABC, abstractmethod
from dataclasses import replace

from .scope import Column, Scope
from .tree import Dialect, Node, Type, listed, optional
from .values import INTERVALS, TIMESTAMPS, Values, literal

COMPARISONS = ["=", "=", "<>", "<", "<=", ">", ">="]
PATTERNS = ["'a%'", "'%b'", "'_'", "'%'", "'a_b'", "'prefix shared%'", "'%a%'", "''"]
DATE_PARTS = ["year", "quarter", "month", "day", "dow", "doy"]
TIME_PARTS = ["hour", "hour", "minute", "day", "month", "dow"]
TIMES: tuple[Type, ...] = ("date", "timestamp", "zoned")


def widened(wide: str, postgres: str) -> dict[Dialect, str]:
    return {"wide": wide, "wide_max": wide, "postgres": postgres}


class Expressions(ABC):
    def __init__(self, values: Values) -> None:
        self.values, self.random = values, values.random
        self.fuel = 0
        """How many more queries the statement may hold."""

    @abstractmethod
    def subquery(self, kind: Type, scope: Scope) -> Node: ...

    @abstractmethod
    def aggregate(self, kind: Type, rows: Scope) -> Node: ...

    @abstractmethod
    def window(self, kind: Type, scope: Scope) -> Node: ...

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def some_type(self, scope: Scope) -> Type:
        columns = scope.grouped.columns if scope.grouped else scope.columns
        return self.random.choice(columns).type if columns else "int"

    def column(self, kind: Type, columns: list[Column]) -> Node | None:
        fitting = [column for column in columns if column.type == kind]
        return self.random.choice(fitting).node if fitting else None

    def outer_column(self, kind: Type, scope: Scope) -> Node | None:
        if not scope.outer:
            return None
        level = self.random.randrange(len(scope.outer))
        fitting = [column for column in scope.outer[level] if column.type == kind]
        if not fitting:
            return None
        column = self.random.choice(fitting)
        tag = "correlated across levels" if level else "correlated"
        return Node(f"{column.source}.{column.name}", type=kind, tag=tag)

    def leaf(self, kind: Type, scope: Scope) -> Node:
        if scope.allows_windows and self.chance(0.6):
            return self.window(kind, scope)
        if scope.grouped and self.chance(0.7):
            return self.aggregate(kind, scope.grouped)
        outer = self.outer_column(kind, scope) if self.chance(0.1) else None
        return outer or self.column(kind, scope.columns) or self.values.constant(kind)

    def operand(self, kind: Type, scope: Scope, depth: int) -> Node:
        return self.values.constant(kind) if self.chance(0.5) else self.expression(kind, scope, depth)

    def expression(self, kind: Type, scope: Scope, depth: int) -> Node:
        if kind == "bool" and depth > 0:
            return self.predicate(scope, depth - 1)
        if self.fuel > 0 and scope.allows_subqueries and self.chance(0.15):
            return self.subquery(kind, scope)
        if depth <= 0 or self.chance(0.5):
            return self.leaf(kind, scope)
        if self.chance(0.3):
            return self._choice(kind, scope, depth - 1)
        if kind == "int":
            return self._integer(scope, depth - 1)
        if kind in ("decimal", "float"):
            return self._fraction(kind, scope, depth - 1)
        return self._text(scope, depth - 1) if kind == "text" else self._time(kind, scope, depth - 1)

    def predicate(self, scope: Scope, depth: int) -> Node:
        if depth > 0 and self.chance(0.4):
            word = self.random.choice(["AND", "AND", "OR", "OR", "OR", "NOT", "NOT", "IS"])
            first = self.predicate(scope, depth - 1)
            if word == "NOT":
                return Node("(NOT {})", (first,), "bool", word)
            if word == "IS":
                test = self.random.choice(["TRUE", "NOT TRUE", "FALSE", "NOT FALSE", "NULL"])
                return Node(f"({{}} IS {test})", (first,), "bool", "IS TRUE")
            return Node(f"({{}} {word} {{}})", (first, self.predicate(scope, depth - 1)), "bool", word)
        if self.fuel > 0 and scope.allows_subqueries and self.chance(0.55):
            return self.subquery("bool", scope)
        return self._test(scope, min(depth, 1))

    def _test(self, scope: Scope, depth: int) -> Node:
        kind, draw, choice = self.some_type(scope), self.random.random(), self.random.choice
        left = self.leaf(kind, scope) if kind == "bool" else self.expression(kind, scope, depth)
        no = "NOT " if self.chance(0.35) else ""
        if kind == "text" and self.chance(0.4):
            tag, pattern = choice(
                [("LIKE", choice(PATTERNS))] * 6
                + [("ILIKE", "'A%'"), ("LIKE", "'a!_b' ESCAPE '!'"), ("SIMILAR TO", "'(a|b)'")]
            )
            return Node(f"({{}} {no}{tag} {pattern})", (left,), "bool", "ESCAPE" if "!" in pattern else tag)
        if draw < 0.1:
            return Node(f"({{}} IS {no}NULL)", (left,), "bool", "IS NULL")
        if draw < 0.2:
            bounds = self.values.constant(kind), self.operand(kind, scope, 0)
            return Node(f"({{}} {no}BETWEEN {{}} AND {{}})", (left, *bounds), "bool", "BETWEEN")
        if draw < 0.3:
            items = [optional("{}", self.values.constant(kind)) for _ in range(choice([0, 1, 2, 4]))]
            items.append(optional("{}", self.operand(kind, scope, 0)))
            return Node(f"({{}} {no}IN ({{}}))", (left, listed(items)), "bool", "IN list")
        if draw < 0.37:
            right = self.operand(kind, scope, 0)
            return Node(f"({{}} IS {no}DISTINCT FROM {{}})", (left, right), "bool", "IS DISTINCT FROM")
        template = f"({{}} {choice(COMPARISONS)} {{}})"
        if kind in ("timestamp", "zoned") and self.chance(0.15):
            return Node(template, (left, Node(f"'{choice(TIMESTAMPS)}'")), "bool", "time against text")
        if kind in TIMES and self.chance(0.3):
            return Node(template, (left, self.operand(choice(TIMES), scope, 0)), "bool", "mixed times")
        if kind == "decimal" and self.chance(0.2):
            return Node(template, (left, self.operand("int", scope, 0)), "bool", "mixed numbers")
        return Node(template, (left, self.operand(kind, scope, 0)), "bool", f"{kind} comparison")

    def _choice(self, kind: Type, scope: Scope, depth: int) -> Node:
        pair = self.expression(kind, scope, depth), self.operand(kind, scope, 0)
        word = self.random.choice(["CASE", "CASE", "COALESCE", "COALESCE", "NULLIF"])
        if word != "CASE":
            return Node(f"{word}({{}}, {{}})", pair, kind, word)
        parts = pair[0], optional(" ELSE {}", pair[1])
        if self.chance(0.2):
            tested = self.leaf("int", scope), self.values.constant("int")
            return Node("CASE {} WHEN {} THEN {}{} END", tested + parts, kind, word)
        return Node("CASE WHEN {} THEN {}{} END", (self.predicate(scope, depth), *parts), kind, word)

    def _integer(self, scope: Scope, depth: int) -> Node:
        other, choice = self.some_type(scope), self.random.choice
        if other in TIMES or other == "text":
            argument = self.expression(other, scope, depth)
            if other == "text":
                return Node("length({})", (argument,), "int", "text function")
            if other != "zoned" and self.chance(0.25):
                pair = argument, self.operand(other, scope, 0)
                template = "({} - {})" if other == "date" else "extract(hour FROM {} - {})"
                return Node(template, pair, "int", "difference of times")
            part = choice(DATE_PARTS if other == "date" else TIME_PARTS)
            return Node(f"extract({part} FROM {{}})", (argument,), "int", f"extract from {other}")
        left = self.expression("int", scope, depth)
        sign = choice(["+", "+", "+", "-", "-", "*", "*", "/", "%", "abs", "negate", "cast"])
        if sign == "cast":
            # In `wide` a value that does not fit stays as it is, so only a wrapped one can differ.
            template = f"CAST({{}} AS {choice(['SMALLINT', 'INTEGER', 'BIGINT'])})"
            return Node(template, (left,), "int", "integer cast", widened("{}", "{}"))
        operands: tuple[Node, ...] = (left,)
        if sign in ("abs", "negate"):
            template = "abs(@)" if sign == "abs" else "(- @)"
        else:
            operands = left, self.operand("int", scope, 0)
            template = f"(@ {sign} NULLIF({{}}, 0))" if sign in "/%" else f"(@ {sign} {{}})"
        postgres = "div(@, NULLIF({}, 0))" if sign == "/" else template
        variants = widened(
            template.replace("@", "CAST({} AS HUGEINT)"), postgres.replace("@", "CAST({} AS NUMERIC)")
        )
        tag = "integer division" if sign in "/%" else "integer arithmetic"
        return Node(template.replace("@", "{}"), operands, "int", tag, variants)

    def _fraction(self, kind: Type, scope: Scope, depth: int) -> Node:
        if self.chance(0.15):
            target = "DECIMAL(24,2)" if kind == "decimal" else "DOUBLE PRECISION"
            return Node(f"CAST({{}} AS {target})", (self.expression("int", scope, depth),), kind, "cast")
        left, tag = self.expression(kind, scope, depth), f"{kind} arithmetic"
        sign = self.random.choice(["+", "-", "*", "abs", "negate"])
        if sign in ("abs", "negate"):
            return Node("abs({})" if sign == "abs" else "(- {})", (left,), kind, tag)
        # Every decimal keeps two places, since the dialects cut a longer one differently.
        if kind == "decimal" and sign == "*":
            return Node("({} * 3)", (left,), kind, tag)
        # The dialects differ on when a REAL becomes a double.
        first = "CAST({} AS DOUBLE PRECISION)" if kind == "float" else "{}"
        return Node(f"({first} {sign} {{}})", (left, self.operand(kind, scope, 0)), kind, tag)

    def _text(self, scope: Scope, depth: int) -> Node:
        if self.chance(0.15):
            return Node("CAST({} AS VARCHAR)", (self.leaf("int", scope),), "text", "cast")
        left = self.expression("text", scope, depth)
        if self.chance(0.4):
            return Node("({} || {})", (left, self.operand("text", scope, 0)), "text", "text function")
        template = self.random.choice(["lower({})", "substr({}, 1, 1)", "substr({}, 2)", "trim({})"])
        return Node(template, (left,), "text", "text function")

    def _time(self, kind: Type, scope: Scope, depth: int) -> Node:
        choice, sign, draw = self.random.choice, self.random.choice("+-"), self.random.random()

        def of(other: Type) -> Node:
            return self.expression(other, scope, depth)

        if kind == "interval":
            if draw < 0.5:
                pair = of("timestamp"), self.operand("timestamp", scope, 0)
                return Node("({} - {})", pair, kind, "difference of times")
            return Node(f"({{}} {sign} {{}})", (of(kind), self.operand(kind, scope, 0)), kind, "interval sum")
        if draw < 0.25:
            other = choice([each for each in TIMES if each != kind])
            target = "TIMESTAMPTZ" if kind == "zoned" else kind.upper()
            return Node(f"CAST({{}} AS {target})", (of(other),), kind, f"{other} to {kind}")
        if kind == "date":
            return Node(f"({{}} {sign} {choice([1, 30, 365])})", (of(kind),), kind, "date plus days")
        if draw < 0.45:
            # Until a session has a zone, KnapDB reads a zoned value in the zone that it carries.
            zone = choice(self.values.zones) if self.values.session_zone or kind == "timestamp" else "UTC"
            argument = of("timestamp" if kind == "zoned" else "zoned")
            return Node(f"({{}} AT TIME ZONE '{zone}')", (argument,), kind, f"AT TIME ZONE to {kind}")
        if draw < 0.55:
            unit = choice(["day", "month", "hour"])
            return Node(f"date_trunc('{unit}', {{}})", (of(kind),), kind, f"date_trunc of {kind}")
        # A month equals 30 days and adds otherwise, so an interval that was picked among equals will not do.
        exact = self.column("interval", [column for column in scope.columns if column.is_exact])
        step = replace(exact or literal("interval", choice(INTERVALS)), type=None)
        if kind == "timestamp" and draw < 0.7:
            template = f"CAST({{}} {sign} {{}} AS TIMESTAMP)"
            return Node(template, (of("date"), step), kind, "date plus interval")
        return Node(f"({{}} {sign} {{}})", (of(kind), step), kind, f"{kind} plus interval")
