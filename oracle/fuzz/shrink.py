"""Cuts a case down while it still fails: the statement first, then the steps before it, then the data."""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from .cases import Case, State
from .tables import Table
from .tree import EMPTY, FROM, Node, Type
from .values import literal

Item = TypeVar("Item")

PLAINEST: dict[Type, list[str]] = {
    "int": ["1"],
    "decimal": ["1.00"],
    "float": ["1.0"],
    "text": ["a"],
    "bool": ["TRUE", "FALSE"],
    "date": ["2025-01-31"],
    "timestamp": ["2025-01-31 00:00:00"],
    "zoned": ["2025-01-31 00:00:00+00"],
    "interval": ["1 day"],
}


def shrink(case: Case, fails: Callable[[Case], bool], seconds: float) -> Case:
    deadline = time.monotonic() + seconds
    tried = {case.script()}
    while True:
        start = case
        for candidates in (_with_fewer_steps, _with_smaller_statement, _with_smaller_steps, _with_less_data):
            # After a success, the candidates that came before it are unlikely to work, so they wait a pass.
            passed = 0
            while True:
                for number, candidate in enumerate(candidates(case)):
                    if number < passed or (script := candidate.script()) in tried:
                        continue
                    if time.monotonic() > deadline:
                        return case
                    tried.add(script)
                    if fails(candidate):
                        case, passed = candidate, number
                        break
                else:
                    break
        if case is start:
            return case


def _operands(node: Node, kind: Type) -> Iterator[Node]:
    for child in node.children:
        if child.type == kind:
            yield child
        elif not child.is_query:
            yield from _operands(child, kind)


def _tables(node: Node) -> Iterator[Node]:
    for child in node.children:
        if child.is_table:
            yield child
        elif not child.is_query:
            yield from _tables(child)


def _smaller(node: Node) -> Iterator[Node]:
    if node.is_optional:
        yield EMPTY
    for place in node.spares:
        yield node.children[place]
    if node.tag == FROM:
        yield from list(_tables(node))[1:]
    if node.type and not node.is_literal:
        yield from _operands(node, node.type)
        if node.children or node.tag:
            yield from (literal(node.type, text) for text in PLAINEST[node.type])
    for place, child in enumerate(node.children):
        for smaller in _smaller(child):
            yield replace(node, children=(*node.children[:place], smaller, *node.children[place + 1 :]))


def _without(tree: Node, label: str) -> Node:
    return tree.rewritten(lambda node: EMPTY if label in node.labels else None)


def _smaller_trees(tree: Node) -> Iterator[Node]:
    for label in dict.fromkeys(label for node in tree.walk() for label in node.labels):
        yield _without(tree, label)
    yield from _smaller(tree)


def _with_smaller_statement(case: Case) -> Iterator[Case]:
    tree = case.statement.tree
    for node in tree.walk():
        if node.is_query and node is not tree:
            yield replace(case, statement=replace(case.statement, tree=node, check=""))
    for smaller in _smaller_trees(tree):
        yield replace(case, statement=replace(case.statement, tree=smaller))


def _parts(items: tuple[Item, ...]) -> Iterator[tuple[Item, ...]]:
    """The items without all of them, without each half, each quarter, and so on."""
    size = len(items)
    while size:
        for start in range(0, len(items), size):
            yield items[:start] + items[start + size :]
        size //= 2


def _with_fewer_steps(case: Case) -> Iterator[Case]:
    for steps in _parts(case.state.steps):
        yield replace(case, state=replace(case.state, steps=steps))


def _with_smaller_steps(case: Case) -> Iterator[Case]:
    steps = case.state.steps
    for place, step in enumerate(steps):
        for smaller in _smaller_trees(step):
            yield replace(
                case, state=replace(case.state, steps=(*steps[:place], smaller, *steps[place + 1 :]))
            )


def _with_less_data(case: Case) -> Iterator[Case]:
    trees = (case.statement.tree, *case.state.steps)
    words = set(re.findall(r"\w+", " ".join(tree.sql() for tree in trees)))
    for state in _smaller_states(case.state, words):
        yield replace(case, state=state)


def _smaller_states(state: State, words: set[str]) -> Iterator[State]:
    tables = state.tables
    yield replace(state, tables=tuple(table for table in tables if table.name in words))
    # With no zone set, some expressions mean something else in KnapDB.
    yield replace(state, zone="UTC" if state.zone and "ZONE" in words else None)
    for settings in _parts(state.settings):
        yield replace(state, settings=settings)
    for place, table in enumerate(tables):
        for smaller in _smaller_tables(table, words):
            yield replace(state, tables=(*tables[:place], smaller, *tables[place + 1 :]))


def _smaller_tables(table: Table, words: set[str]) -> Iterator[Table]:
    places = range(len(table.fields))
    for kept in (
        [place for place in places if table.fields[place].name in words] or [0],
        *([other for other in places if other != place] for place in places if len(places) > 1),
    ):
        if all(table.fields[place].name not in words for place in places if place not in kept):
            rows = tuple(tuple(row[place] for place in kept) for row in table.rows)
            yield replace(table, fields=tuple(table.fields[place] for place in kept), rows=rows)
    for rows in _parts(table.rows):
        yield replace(table, rows=rows)
    for divisor in (1000, 10, 2):
        yield replace(table, computed_rows=table.computed_rows // divisor)
