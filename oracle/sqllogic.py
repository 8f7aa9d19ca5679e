"""Reads the statements of a file in DuckDB's sqllogictest format. Its expected results are not used."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

Kind = Literal["query", "statement", "error"]

TYPE_LISTS = {"<numeric>": "TINYINT", "<integral>": "TINYINT", "<signed>": "TINYINT", "<alltypes>": "BOOLEAN"}


@dataclass(frozen=True)
class Record:
    kind: Kind
    line: int
    sql: str
    is_sorted: bool
    """Whether the file sorts the rows before it compares them."""


def records(text: str) -> Iterator[Record]:
    """Each loop makes its first pass. What lies between `mode skip` and `mode unskip` is left out."""
    variables = {"TEST_DIR": "."}
    is_skipping = False
    lines = enumerate(text.splitlines(), 1)
    for number, line in lines:
        match line.split():
            case ["mode", "skip" | "unskip" as mode, *_]:
                is_skipping = mode == "skip"
            case ["loop" | "foreach" | "concurrentloop" | "concurrentforeach", name, first, *_]:
                variables[name] = TYPE_LISTS.get(first, first)
            case ["query" | "statement" as word, *options]:
                sql = _body(lines)
                for name, value in variables.items():
                    sql = sql.replace(f"${{{name}}}", value).replace(f"{{{name}}}", value)
                kind: Kind = "query" if word == "query" else "error" if "error" in options else "statement"
                if not is_skipping:
                    yield Record(kind, number, sql, bool({"rowsort", "sort", "valuesort"} & set(options)))


def _body(lines: Iterator[tuple[int, str]]) -> str:
    block = []
    for _, line in lines:
        if not line:
            break
        block.append(line)
    sql = "\n".join(line for line in block if not line.startswith("#"))
    return re.split(r"^----", sql, flags=re.MULTILINE)[0].strip()


def statements(sql: str) -> list[str]:
    """A record may hold several."""
    parts = re.findall(r"""(?:'[^']*'|"[^"]*"|--[^\n]*|[^;])+""", sql)
    return [part.strip() for part in parts if re.sub(r"--[^\n]*", "", part).strip()]


def is_ordered(sql: str) -> bool:
    """Whether there is an ORDER BY outside all quotes and parentheses."""
    sql, found = re.sub(r"""'[^']*'|"[^"]*"|--[^\n]*""", "", sql), 1
    while found:
        sql, found = re.subn(r"\([^()]*\)", " ", sql)
    return re.search(r"\border\s+by\b", sql, re.IGNORECASE) is not None
