"""Prints tables of results, and writes them and their plots into docs/performance.md."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="put the results into docs/performance.md")
    return parser


def duration(seconds: float) -> str:
    unit, size = next(
        ((unit, size) for unit, size in (("s", 1), ("ms", 1e-3)) if seconds >= size), ("µs", 1e-6)
    )
    return f"{float(f'{seconds / size:.3g}'):,g} {unit}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.1f}" if ratio >= 2 else f"{ratio:.2f}"


def table(name: str, rows: Sequence[Sequence[str]], write: bool) -> None:
    """The first row is the header. On the page, it replaces the table after `<!-- name -->`."""
    lines = [f"| {' | '.join(row)} |\n" for row in rows]
    text = "".join([lines[0], "|---" * len(rows[0]) + "|\n", *lines[1:]])
    print(f"{name}\n{text}", flush=True)
    if write:
        page, mark = DOCS / "performance.md", f"<!-- {name} -->\n"
        written, found = re.subn(re.escape(mark) + r"(\|.*\n)*", lambda _: mark + text, page.read_text())
        if found != 1:
            raise SystemExit(f"{page} has no place for the table {name}")
        page.write_text(written)
