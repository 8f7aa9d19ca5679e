"""Tables large enough for KnapDB to index and to join by itself, and statements that stay cheap on them.

Every join and correlation has a unique column on one side, and every result is short.
"""

from dataclasses import replace

from .cases import Statement
from .queries import SET_OPERATIONS, item, statement
from .scope import Relation, Scope
from .statements import Statements
from .tables import Field, Table
from .tree import EMPTY, Node, listed, optional
from .values import Values, literal

MIN_ROWS = 105_000
MAX_ROWS = 140_000
PRIMES = [7919, 104_729, 15_485_863, 32_452_843]


def large_tables(values: Values) -> list[Table]:
    random = values.random

    def spread(modulus: int) -> str:
        return f"((v * {random.choice(PRIMES)}) % {modulus})"

    def with_nulls(formula: str) -> str:
        return f"CASE WHEN v % {random.choice([11, 97, 50_021])} <> 0 THEN {formula} END"

    def table(name: str) -> Table:
        specials = "".join(
            f"WHEN {number} THEN {literal('float', text).sql('postgres')} "
            for number, text in enumerate(values.exact_floats)
        )
        floats = f"CASE v % 1009 {specials}ELSE CAST({spread(40_009)} AS DOUBLE PRECISION) / 4 END"
        width = random.choice(["INTEGER", "BIGINT"])
        fields = (
            Field("id", "int", "BIGINT", random.choice(["v", spread(140_009)])),
            Field("a", "int", width, with_nulls(spread(random.choice([30_011, 200_003])))),
            Field("b", "int", "SMALLINT", with_nulls(spread(13))),
            Field("f", "float", "DOUBLE PRECISION", with_nulls(floats)),
            Field("s", "text", "VARCHAR", with_nulls(f"'prefix shared ' || CAST({spread(5003)} AS VARCHAR)")),
            Field("d", "date", "DATE", with_nulls(f"DATE '2020-01-01' + CAST({spread(2503)} AS INTEGER)")),
        )
        return Table(name, fields, computed_rows=random.randint(MIN_ROWS, MAX_ROWS))

    values.pools["int"] += [str(random.randrange(30_000)) for _ in range(8)]
    return [table("t1"), table("t2")]


class LargeStatements(Statements):
    def next(self) -> Statement:
        self.fuel, self.view = 0, None
        if self.chance(0.06):
            return self._change()
        shapes = [self._filtered] * 3 + [self._joined] * 3 + [self._nested] * 3
        shapes += [self._first_rows, self._set_operation, self._numbered, self._twins]
        return Statement(Node("{}", (self.random.choice(shapes)(),), tag="large tables", spares=(0,)))

    def _scan(self, relation: Relation | None = None) -> tuple[Node, Scope]:
        source = self.named(relation or self.random.choice(self.relations), self.name("r"))
        return source.node, Scope(source.columns, [], source.key, is_key_unique=True)

    def _range(self, scope: Scope) -> Node:
        """A filter that passes few enough rows for an index."""
        alias, start = scope.columns[0].source, self.random.randrange(2400)
        width = self.random.choice([0, 3, 30])
        day = f"DATE '{2020 + start % 5}-{1 + start % 12:02}-{1 + start % 28:02}'"
        text = self.random.choice(
            [
                f"{alias}.a BETWEEN {start * 10} AND {(start + width) * 10}",
                f"{alias}.a BETWEEN {start * 10} AND {(start + width) * 10}",
                f"{alias}.a < {start // 4}",
                f"{alias}.id IN ({start}, {start * 7}, {start * 31})",
                f"{alias}.f >= {start}.25e0 AND {alias}.f < {start + width + 1}e0",
                f"{alias}.f > {9990 + width}e0",
                f"{alias}.s LIKE 'prefix shared {100 + start % 400}%'",
                f"{alias}.d BETWEEN {day} AND {day} + {width}",
            ]
        )
        node = Node(f"({text})", type="bool", tag="narrow range")
        return (
            Node("({} AND {})", (node, self.predicate(scope, 1)), "bool", "AND") if self.chance(0.3) else node
        )

    def _totals(self, source: Node, scope: Scope, condition: Node | None) -> Node:
        items = [item(Node("count(*)"), self.name("c"))]
        items += [item(self.aggregate(self.some_type(scope), scope), self.name("c")) for _ in range(2)]
        where = optional(" WHERE {}", condition, tag="WHERE") if condition else EMPTY
        group = EMPTY
        if self.chance(0.35):
            key, name = (
                self.random.choice([each for each in scope.columns if each.name == "b"]),
                self.name("c"),
            )
            items.append(item(replace(key.node, type=None), name))
            group = Node(f" GROUP BY {key.node.template}", tag="GROUP BY", labels=(name,))
        return statement("SELECT {} FROM {}{}{}", listed(items), source, where, group, tag="SELECT")

    def _filtered(self) -> Node:
        source, scope = self._scan()
        return self._totals(
            source, scope, self._range(scope) if self.chance(0.7) else self.predicate(scope, 1)
        )

    def _equality(self, one: Scope, other: Scope) -> Node:
        one, other = self.random.sample([one, other], 2)
        return Node(f"{one.columns[0].node.template} = {self.random.choice(other.columns[:2]).node.template}")

    def _joined(self) -> Node:
        (left, one), (right, other) = self._scan(), self._scan()
        word = self.random.choice(["JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
        scope = Scope(one.columns + other.columns, [])
        rest = optional(" AND {}", self.predicate(scope, 0), tag="ON") if self.chance(0.3) else EMPTY
        source = Node(
            f"{{}} {word} {{}} ON {{}}{{}}", (left, right, self._equality(one, other), rest), tag=word
        )
        return self._totals(source, scope, self._range(one) if self.chance(0.4) else None)

    def _membership(self, scope: Scope) -> Node:
        source, inner = self._scan()
        no, draw = "NOT " if self.chance(0.5) else "", self.random.random()
        only = self._range(inner) if self.chance(0.5) else self.predicate(inner, 0)
        if draw < 0.4:
            pair = (Node(self.random.choice(each.columns[:2]).node.template) for each in (scope, inner))
            template = f"({{}} {no}IN (SELECT {{}} FROM {{}} WHERE {{}}))"
            return Node(template, (*pair, source, only), "bool", f"{no}IN subquery")
        rows = Node("FROM {} WHERE {} AND {}", (source, self._equality(scope, inner), only), tag="correlated")
        if draw < 0.75:
            return Node(f"({no}EXISTS (SELECT 1 {{}}))", (rows,), "bool", f"{no}EXISTS")
        scalar = Node(
            "(SELECT {} {})",
            (replace(self.aggregate("int", inner), type=None), rows),
            "int",
            "scalar subquery",
        )
        return Node("({} <= {})", (scalar, self.leaf("int", scope)), "bool")

    def _nested(self) -> Node:
        source, scope = self._scan()
        condition = self._membership(scope)
        if self.chance(0.6):
            word = self.random.choice(["AND", "AND", "OR"])
            condition = Node(f"({{}} {word} {{}})", (self._range(scope), condition), "bool", word)
        return self._totals(source, scope, condition)

    def _first_rows(self) -> Node:
        source, scope = self._scan()
        fields = [Field(self.name("c"), column.type) for column in self.random.sample(scope.columns, 2)]
        items = listed(item(self.leaf(field.type, scope), field.name) for field in fields)
        where = optional(" WHERE {}", self.predicate(scope, 0), tag="WHERE") if self.chance(0.5) else EMPTY
        return statement("SELECT {} FROM {}{}{}{}", items, source, where, self.order(fields), self.limit())

    def _set_operation(self) -> Node:
        word, name = self.random.choice(SET_OPERATIONS), self.random.choice("abfsd")
        sides = [
            Node(f"SELECT {name} AS k FROM {{}} WHERE {{}}", (source, self.predicate(scope, 0)))
            for source, scope in (self._scan(), self._scan())
        ]
        totals = "count(*) AS c1, count(DISTINCT k) AS c2, min(k) AS c3"
        return statement(f"SELECT {totals} FROM ({{}} {word} {{}}) AS sides", *sides, tag=word)

    def _numbered(self) -> Node:
        source, scope = self._scan()
        window = self.window("int", scope)
        totals = "count(k) AS c1, min(k) AS c2, max(k) AS c3"
        template = f"SELECT {totals} FROM (SELECT {{}} AS k FROM {{}} WHERE {{}}) AS numbered"
        return statement(template, window, source, replace(self._range(scope), type=None))

    def _twins(self) -> Node:
        table, items = self.random.choice(self.relations), []
        source, scope = self._scan(table)
        total = replace(self.aggregate("int", scope), type=None)
        for _ in range(2):
            scalar = Node(
                "(SELECT {} FROM {} WHERE {})", (total, source, self._range(scope)), tag="scalar subquery"
            )
            items.append(item(scalar, self.name("c")))
        return statement("SELECT {}", listed(items), tag="twin subqueries")

    def _change(self) -> Statement:
        table = self.random.choice(self.relations)
        scope = Scope(self.named(table, table.name).columns, [])
        condition = self._range(scope)
        if self.chance(0.5):
            condition = Node("({} AND {})", (condition, self._membership(scope)), "bool", "AND")
        word = self.random.choice(["DELETE", "UPDATE"])
        head = (
            f"DELETE FROM {table.name}" if word == "DELETE" else f"UPDATE {table.name} SET a = a + 7, b = 3"
        )
        totals = "count(*) AS c1, sum(id) AS c2, sum(a) AS c3, count(s) AS c4"
        tree = Node(head + " WHERE {}", (Node("{}", (condition,), tag="WHERE"),), tag=word)
        return Statement(tree, f"SELECT b, {totals} FROM {table.name} GROUP BY b")
