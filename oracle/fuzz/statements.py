"""Queries, changes and views over small tables."""

from dataclasses import replace

from .cases import Statement
from .queries import item, statement
from .scope import Relation, Scope
from .subqueries import Subqueries
from .tables import EXACT_FIELDS, Field
from .tree import EMPTY, Node, listed, optional

FUELS = [0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 4]
MAX_VIEWS = 2
# Each INSERT takes its ids from a block of its own.
BLOCK_IDS = 20


class Statements(Subqueries):
    inserts = 0
    view: Relation | None = None
    """What the last statement defines, for the caller to add to `relations` if it succeeds."""

    def next(self) -> Statement:
        self.fuel, self.view, draw = self.random.choice(FUELS), None, self.random.random()
        if draw < 0.01 and sum(relation.tag == "view" for relation in self.relations) < MAX_VIEWS:
            return self._view()
        if draw > 0.96:
            table = self.random.choice([relation for relation in self.relations if relation.is_table])
            change = self.random.choice(
                [self._insert] * 2 + [self._update] * 3 + [self._delete] * 2 + [self._replace]
            )
            return Statement(change(table), f"SELECT * FROM {table.name}")
        return Statement(self._twins() if draw > 0.92 else self._result())

    def _result(self) -> Node:
        clause = self.with_clause() if self.fuel > 0 and self.chance(0.1) else EMPTY
        fields, draw = self.some_fields(self.random.choice([1, 2, 2, 3])), self.random.random()
        if self.chance(0.15):
            fields[-1] = replace(fields[-1], type="bool")
        order = EMPTY
        if draw < 0.55:
            body = self.select(fields, [], inexact=True)
        elif draw < 0.8:
            body = self.body(fields, [])
        elif draw < 0.9:
            body, order = self.body(fields, []), self.order(fields)
        else:
            body, scope = self.select_in_scope(fields, [])
            first = EMPTY
            if scope and scope.columns:
                kind = self.some_type(scope)
                key = self.subquery(kind, scope) if self.fuel > 0 else self.random.choice(scope.columns).node
                first = optional("{}", self.sort_key(key))
            order = self.order(fields, first)
        if clause is not EMPTY:
            self.relations.pop()
        if order is EMPTY:
            return statement("{}{}", clause, body)
        limit = replace(self.limit(), is_optional=True) if self.chance(0.5) else EMPTY
        return statement("{}{}{}{}", clause, body, order, limit, tag="sorted result")

    def _twins(self) -> Node:
        self.fuel = 0
        one = self.scalar(self.some_fields(1)[0].type, [[]])
        items = item(one, self.name("c")), item(self.values.varied(one), self.name("c"))
        return statement("SELECT {}", listed(items), tag="twin subqueries")

    def _view(self) -> Statement:
        self.fuel = min(self.fuel, 1)
        name, fields = self.name("v"), [Field(self.name("c"), "int"), *self.some_fields(2)]
        self.view = Relation(name, tuple(fields), "view")
        tree = Node(f"CREATE VIEW {name} AS {{}}", (self.query(fields, []),), tag="CREATE VIEW")
        return Statement(tree, f"SELECT * FROM {name}")

    def _target(self, table: Relation) -> Scope:
        self.fuel = max(self.fuel, 1)
        return Scope(self.named(table, table.name).columns, [])

    def _assignable(self, table: Relation) -> list[Field]:
        return [field for field in table.fields[1:] if field.name not in EXACT_FIELDS]

    def _few_rows(self, table: Relation) -> Node:
        """A condition that leaves most of the table for later statements."""
        share = optional(f" AND {table.name}.id % 3 = {self.random.randrange(3)}")
        return Node("{}{}", (self.predicate(self._target(table), 1), share), tag="WHERE")

    def _delete(self, table: Relation) -> Node:
        return Node(f"DELETE FROM {table.name} WHERE {{}}", (self._few_rows(table),), tag="DELETE")

    def _replace(self, table: Relation) -> Node:
        name, dropped = table.name, f"id % 4 = {self.random.randrange(4)}"
        # PostgreSQL cannot replace a table under a view.
        return Node(
            f"CREATE OR REPLACE TABLE {name} AS SELECT * FROM {name} WHERE NOT ({dropped})",
            tag="replaced table",
            variants={"postgres": f"DELETE FROM {name} WHERE {dropped}"},
        )

    def _update(self, table: Relation) -> Node:
        scope = self._target(table)
        assignments = [
            optional(field.name + " = {}", self.expression(field.type, scope, 1), tag="SET")
            if self.chance(0.6)
            else optional(field.name + " = {}", self.subquery(field.type, scope), tag="SET")
            for field in self.random.sample(self._assignable(table), self.random.randint(1, 2))
        ]
        where = optional(" WHERE {}", self.predicate(scope, 1), tag="WHERE") if self.chance(0.85) else EMPTY
        return Node(f"UPDATE {table.name} SET {{}}{{}}", (listed(assignments), where), tag="UPDATE")

    def _insert(self, table: Relation) -> Node:
        self.inserts += 1
        targets = self._assignable(table)
        fields = [Field(self.name("c"), field.type) for field in targets]
        rows = statement("{}{} LIMIT 3", self.body(fields, []), self.order(fields))
        pairs = list(zip(targets, fields, strict=True))
        names = listed([Node("id"), *(Node(target.name, labels=(field.name,)) for target, field in pairs)])
        number = Node(f"{self.inserts * BLOCK_IDS} + row_number() OVER ({{}})", (self.order(fields),))
        columns = listed([number, *(Node(field.name, labels=(field.name,)) for field in fields)])
        template = f"INSERT INTO {table.name} ({{}}) SELECT {{}} FROM ({{}}) AS added"
        return Node(template, (names, columns, rows), tag="INSERT")
