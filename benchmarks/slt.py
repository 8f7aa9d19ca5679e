"""Finds DataFusion's own SQL tests in Cargo's cache, and reads their records."""

import os
import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

CRATE, VERSION = "datafusion-sqllogictest", "55.2.0"


@dataclass
class Record:
    place: str
    sql: str
    fails: bool
    is_ordered: bool
    """Whether the test depends on the order of the rows."""


def folder() -> Path:
    """It downloads the crate if need be."""
    subprocess.run(["cargo", "info", "--quiet", f"{CRATE}@{VERSION}"], check=True, stdout=subprocess.DEVNULL)
    home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    return next(home.glob(f"registry/src/*/{CRATE}-{VERSION}"))


def records(file: Path) -> Iterator[Record]:
    lines, is_skipped = enumerate(file.read_text().splitlines(), start=1), False
    for number, line in lines:
        match line.split():
            case ["include", pattern]:
                for included in sorted(file.parent.glob(pattern.removeprefix("./"))):
                    yield from records(included)
            case ["skipif" | "onlyif" as word, engine, *_]:
                is_skipped |= (word == "skipif") == (engine == "DataFusion")
            case ["statement" | "query", *words]:
                body = []
                while (text := next(lines, (0, ""))[1]) not in ("", "----"):
                    body.append(text)
                fails = words[:1] == ["error"]
                # The expected rows end at one empty line, and an expected message at two.
                empty_lines = 0
                while text and empty_lines <= fails:
                    empty_lines = 0 if next(lines, (0, ""))[1] else empty_lines + 1
                if not is_skipped:
                    is_ordered = not re.search("rowsort|valuesort", line)
                    yield Record(f"{file.name}:{number}", "\n".join(body), fails, is_ordered)
                is_skipped = False
