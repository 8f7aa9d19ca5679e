"""A statement as a tree of templates, which can be spelled for each engine, counted and cut down."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

Type = Literal["int", "decimal", "float", "text", "bool", "date", "timestamp", "zoned", "interval"]

# The two wide dialects are DuckDB's with nothing left that may fail. Integers have 128 bits, and a scalar
# subquery with several rows gives NULL in `wide` and its greatest value in `wide_max`.
Dialect = Literal["knapdb", "duckdb", "wide", "wide_max", "postgres"]

FROM = "FROM"
PLACES = {"SELECT", "WHERE", "HAVING", "ON", "ORDER BY", "SET", "VALUES", "aggregate", "window"}
CONNECTIVES = {"OR", "NOT", "CASE"}
SUBQUERIES = {"scalar subquery", "EXISTS", "NOT EXISTS", "IN subquery", "NOT IN subquery", "ANY", "ALL"}


@dataclass(slots=True)
class Node:
    """Never changed once it is in a tree, so trees share their parts."""

    template: str
    children: tuple["Node", ...] = ()
    type: Type | None = None
    """An expression that has one may be replaced by any other of that type."""
    tag: str = ""
    """The construct's name in reports."""
    variants: Mapping[Dialect, str] | None = None
    is_list: bool = False
    """Then the template goes between the children."""
    is_literal: bool = False
    is_optional: bool = False
    """Whether the statement keeps a single right answer without it."""
    is_query: bool = False
    labels: tuple[str, ...] = ()
    """Nodes that share a label can only be left out together, such as a column and its place in an order."""
    spares: tuple[int, ...] = ()
    """The children that may take its place."""
    is_table: bool = False

    def sql(self, dialect: Dialect = "knapdb") -> str:
        template = self.variants.get(dialect, self.template) if self.variants else self.template
        if not self.children:
            return "" if self.is_list else template
        parts = [child.sql(dialect) for child in self.children]
        return template.join(filter(None, parts)) if self.is_list else template.format(*parts)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def rewritten(self, rule: Callable[["Node"], "Node | None"]) -> "Node":
        """A copy in which each outermost node that the rule has an answer for is replaced."""
        if (answer := rule(self)) is not None:
            return answer
        if not self.children:
            return self
        return replace(self, children=tuple(child.rewritten(rule) for child in self.children))


EMPTY = Node("")


def listed(children: Iterable[Node], separator: str = ", ") -> Node:
    return Node(separator, tuple(children), is_list=True)


def optional(template: str, *children: Node, tag: str = "") -> Node:
    return Node(template, children, tag=tag, is_optional=True)


def constructs(root: Node) -> set[str]:
    """The tags in a tree, and the places of its subqueries."""
    found: set[str] = set()
    subqueries = 0

    def visit(node: Node, place: str, under: tuple[str, ...], is_nested: bool) -> None:
        nonlocal subqueries
        tag = node.tag
        found.add(tag)
        if tag in SUBQUERIES:
            subqueries += 1
            found.add(f"subquery in {place}")
            found.update(f"subquery under {connective}" for connective in under)
            if is_nested:
                found.add("subquery in subquery")
            is_nested = True
        elif tag in PLACES:
            place, under = tag, ()
        elif tag in CONNECTIVES:
            under = (*under, tag)
        for child in node.children:
            visit(child, place, under, is_nested)

    visit(root, "SELECT", (), False)
    if subqueries > 1:
        found.add("several subqueries")
    return found - {"", "SELECT", FROM}
