"""The FROM clause: tables, derived tables and joins."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from .aggregates import Aggregates
from .expressions import COMPARISONS
from .scope import Column, Relation, Scope
from .tables import EXACT_FIELDS, Field
from .tree import FROM, Node, Type, listed
from .values import Values

Outer = list[list[Column]]

JOINS = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "CROSS JOIN"]


@dataclass(frozen=True, slots=True)
class Source:
    node: Node
    columns: list[Column]
    key: list[Node]
    is_table: bool


class Sources(Aggregates):
    def __init__(self, values: Values, relations: list[Relation]) -> None:
        super().__init__(values)
        self.relations = relations
        self.names = 0

    @abstractmethod
    def query(self, fields: list[Field], outer: Outer) -> Node: ...

    def name(self, prefix: str) -> str:
        self.names += 1
        return f"{prefix}{self.names}"

    def some_fields(self, count: int) -> list[Field]:
        """Result columns, of types that the tables have."""
        fields = self.random.choice(self.relations).fields
        kinds: list[Type] = [self.random.choice(fields).type for _ in range(count)]
        return [Field(self.name("c"), kind) for kind in kinds]

    def source(self, node: Node, alias: str, fields: tuple[Field, ...], is_table: bool) -> Source:
        columns = [
            Column(Node(f"{alias}.{f.name}", type=f.type), f.type, alias, f.name, f.name in EXACT_FIELDS)
            for f in fields
        ]
        keys = columns[:1] if is_table else columns
        key = [Node(each.node.template, labels=(alias,) if is_table else (alias, each.name)) for each in keys]
        return Source(replace(node, is_table=True), columns, key, is_table)

    def named(self, relation: Relation, alias: str) -> Source:
        text = relation.name if alias == relation.name else f"{relation.name} AS {alias}"
        return self.source(Node(text, tag=relation.tag), alias, relation.fields, relation.is_table)

    def from_clause(self, outer: Outer) -> tuple[Node, Scope]:
        draw = self.random.random() * (1.8 if outer else 1)
        relations = [self._relation() for _ in range(3 if draw < 0.03 else 2 if draw < 0.26 else 1)]
        aliases = self._aliases(relations, outer)
        visible = [[column for column in level if column.source not in aliases] for level in outer]

        first = self._table(relations[0], aliases[0], visible)
        scope = Scope(list(first.columns), visible, list(first.key), first.is_table)
        parts = [first.node]
        for relation, alias in zip(relations[1:], aliases[1:], strict=True):
            may_share = len(relations) == 2 and first.is_table and relation.is_table
            parts.append(replace(self._join(scope, relation, alias, may_share), labels=(alias,)))
        if len(relations) == 1 and self.chance(0.25):
            scope.columns = [replace(each, node=Node(each.name, type=each.type)) for each in scope.columns]
        clause = listed(parts, " ")
        clause.tag = "inner name hides outer" if list(map(len, visible)) != list(map(len, outer)) else ""
        return Node("{}", (clause,), tag=FROM), scope

    def _relation(self) -> Relation:
        last = self.relations[-1]
        if last.tag == "CTE" and self.chance(0.6):
            return last
        # A view costs as much to plan as its query, so tables get most turns.
        tables = [relation for relation in self.relations if relation.is_table]
        return self.random.choice(self.relations if self.chance(0.2) else tables)

    def _aliases(self, relations: list[Relation], outer: Outer) -> list[str]:
        aliases: list[str] = []
        for relation in relations:
            draw, alias = self.random.random(), self.name("r")
            if draw < 0.25:
                alias = relation.name
            elif draw < 0.28 and outer and outer[0]:
                alias = self.random.choice(outer[0]).source
            elif draw > 0.992:
                # A column has this name too.
                alias = "b"
            aliases.append(self.name("r") if alias in aliases else alias)
        return aliases

    def _table(self, relation: Relation, alias: str, outer: Outer) -> Source:
        if self.fuel > 0 and self.chance(0.14):
            return self._derived(alias, outer, "derived table")
        if not self.chance(0.02):
            return self.named(relation, alias)
        fields, nothing = self.some_fields(self.random.randint(1, 2)), Scope([], [])
        rows = [
            Node(
                "({})",
                (listed(self.expression(field.type, nothing, 0) for field in fields),),
                is_optional=True,
            )
            for _ in range(self.random.randint(1, 3))
        ]
        names = ", ".join(field.name for field in fields)
        node = Node(f"(VALUES {{}}) AS {alias}({names})", (listed(rows),), tag="VALUES")
        return self.source(node, alias, tuple(fields), is_table=False)

    def _derived(self, alias: str, outer: Outer, tag: str) -> Source:
        self.fuel -= 1
        fields = [Field(self.name("c"), "int"), *self.some_fields(self.random.randint(0, 2))]
        prefix = "LATERAL " if tag == "LATERAL" else ""
        node = Node(f"{prefix}({{}}) AS {alias}", (self.query(fields, outer),), tag=tag)
        return self.source(node, alias, tuple(fields), is_table=False)

    def _join(self, scope: Scope, relation: Relation, alias: str, may_share: bool) -> Node:
        """Adds one more table to the scope."""
        word, left = self.random.choice(JOINS), list(scope.columns)
        is_lateral = self.fuel > 0 and word not in ("RIGHT JOIN", "FULL JOIN") and self.chance(0.25)
        shares = may_share and not is_lateral and word != "CROSS JOIN" and self.chance(0.3)
        if is_lateral:
            right = self._derived(alias, scope.around(), "LATERAL")
        else:
            right = self.named(relation, alias) if shares else self._table(relation, alias, scope.outer)
        scope.columns += right.columns
        scope.key = [*(scope.key or []), *right.key]
        scope.is_key_unique &= right.is_table
        if shares:
            return self._sharing_join(word, left, right, scope)
        if word == "CROSS JOIN":
            return Node(word + " {}", (right.node,), tag=word)
        if is_lateral and word == "LEFT JOIN":
            return Node(word + " {} ON TRUE", (right.node,), tag=word)
        condition = self.link(left, right.columns, "=" if word == "FULL JOIN" or self.chance(0.7) else "")
        if self.chance(0.35):
            # PostgreSQL needs an equality for a full join.
            connective = "AND" if word == "FULL JOIN" or self.chance(0.7) else "OR"
            rest = self.predicate(replace(scope, allows_subqueries=word == "JOIN" or self.chance(0.3)), 0)
            condition = Node(f"({{}} {connective} {{}})", (condition, rest), "bool", connective)
        return Node(word + " {} ON {}", (right.node, Node("{}", (condition,), tag="ON")), tag=word)

    def _sharing_join(self, word: str, left: list[Column], right: Source, scope: Scope) -> Node:
        shared = [column for column in right.columns if any(column.name == other.name for other in left)]
        if self.chance(0.2):
            node = Node(f"NATURAL {word} {{}}", (right.node,), tag="NATURAL")
        else:
            shared = self.random.sample(shared, self.random.choice([1, 1, 2]))
            names = ", ".join(column.name for column in shared)
            node = Node(f"{word} {{}} USING ({names})", (right.node,), tag="USING")
        bare = [Column(Node(each.name, type=each.type, tag="shared column"), each.type) for each in shared]
        scope.columns += bare * max(1, 4 // len(bare))
        return Node("{}", (node,), tag=word)

    def link(self, left: list[Column], right: list[Column], sign: str) -> Node:
        """Compares a column of each side."""
        pairs = [(one, other) for one in left for other in right if one.type == other.type]
        if not pairs:
            return Node("TRUE", type="bool")
        # Integers make most of the pairs, so the type is drawn first.
        kind = self.random.choice([one.type for one in left if any(one is pair[0] for pair in pairs)])
        one, other = self.random.choice([pair for pair in pairs if pair[0].type == kind])
        sign = sign or self.random.choice([*COMPARISONS[2:], "IS NOT DISTINCT FROM"])
        tag = "" if kind == "int" else f"{kind} key"
        return Node(f"({{}} {sign} {{}})", (one.node, other.node), "bool", tag)
