"""Draws the first rows of a result. Nothing in them can act on a terminal or a page."""

import html
import unicodedata

from ._native import Rows
from ._types import NUMBER

_MAX_ROWS = 40
_MAX_CELL_CHARACTERS = 200
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def _printable(line: str) -> str:
    def spelled(character: str) -> str:
        is_active = (
            unicodedata.category(character) == "Cc" or unicodedata.bidirectional(character) in _REORDERING
        )
        return ascii(character)[1:-1] if is_active else character

    return "".join(map(spelled, line[:_MAX_CELL_CHARACTERS])) + "…" * (len(line) > _MAX_CELL_CHARACTERS)


def _width(text: str) -> int:
    visible = (character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in visible)


def _cells(rows: Rows) -> list[list[list[str]]]:
    """The header and then each row. A cell is a list of lines, for a query plan has several."""
    texts = [[name for name, _, _ in rows.columns()], *rows.texts(_MAX_ROWS)]
    return [
        [[_printable(line) for line in cell.removesuffix("\n").split("\n")[:_MAX_ROWS]] for cell in row]
        for row in texts
    ]


def _count(rows: int) -> str:
    return "1 row" if rows == 1 else f"{rows:,} rows"


def _summary(rows: Rows) -> str:
    if not rows.returns_rows:
        return "OK" if rows.affected is None else f"OK, {_count(rows.affected)}"
    return _count(len(rows)) + f", the first {_MAX_ROWS} shown" * (len(rows) > _MAX_ROWS)


def as_text(rows: Rows) -> str:
    """A boxed table."""
    if not rows.columns():
        return _summary(rows)
    cells, is_number = _cells(rows), [kind == NUMBER for _, kind, _ in rows.columns()]
    widths = [max(_width(line) for cell in column for line in cell) for column in zip(*cells, strict=True)]

    def rule(left: str, middle: str, right: str) -> str:
        return left + middle.join("─" * (width + 2) for width in widths) + right

    def padded(column: int, cell: list[str], line: int) -> str:
        text = cell[line] if line < len(cell) else ""
        gap = " " * (widths[column] - _width(text))
        return gap + text if is_number[column] else text + gap

    def drawn(row: list[list[str]]) -> str:
        lines = ([padded(*cell, line) for cell in enumerate(row)] for line in range(max(map(len, row))))
        return "\n".join(f"│ {' │ '.join(line)} │" for line in lines)

    return "\n".join(
        [rule(*"┌┬┐"), drawn(cells[0]), rule(*"├┼┤"), *map(drawn, cells[1:]), rule(*"└┴┘"), _summary(rows)]
    )


def as_html(rows: Rows) -> str:
    """A table for a notebook. Its classes keep MathJax from reading `$` as the start of a formula."""
    sides = ["right" if kind == NUMBER else "left" for _, kind, _ in rows.columns()]

    def drawn(tag: str, row: list[list[str]]) -> str:
        texts = ("<br>".join(map(html.escape, cell)) for cell in row)
        cells = (
            f'<{tag} style="text-align:{side}">{text}</{tag}>'
            for side, text in zip(sides, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    header, *others = _cells(rows)
    body = "".join(drawn("td", row) for row in others)
    parts = f"<thead>{drawn('th', header)}</thead><tbody>{body}</tbody>"
    table = f'<table class="tex2jax_ignore mathjax_ignore">{parts}</table>'
    return f"{table if header else ''}<p>{_summary(rows)}</p>"
