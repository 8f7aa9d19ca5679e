"""Drives the knapdb program through its standard input, as a script would."""

import json
import subprocess
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

Row = dict[str, Any]


class CommandLine:
    """A running knapdb with a table `t` and perhaps others, all loaded by the time this is made."""

    def __init__(
        self, program: Path, table: Path, settings: Sequence[str] = (), others: Sequence[Path] = ()
    ) -> None:
        arguments = [
            str(program),
            f"t={table}",
            *map(str, others),
            "--format=json",
            *(f"--set={each}" for each in settings),
        ]
        self._process = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.ask(["SELECT 1"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def ask_unparsed(self, queries: Sequence[str]) -> list[str]:
        """The line of JSON that each query prints."""
        source, sink = self._process.stdout, self._process.stdin
        assert source is not None and sink is not None

        def write() -> None:
            sink.write("".join(f"{query};\n" for query in queries))
            sink.flush()

        # Both pipes are small, so writing and reading must go on at once.
        threading.Thread(target=write, daemon=True).start()
        lines = [source.readline() for _ in queries]
        if "" in lines:
            raise SystemExit(f"knapdb stopped at: {queries[lines.index('')]}")
        return lines

    def change(self, statements: Sequence[str]) -> None:
        """Runs statements that print nothing, and waits until they are done."""
        self.ask_unparsed([";".join([*statements, "SELECT 1"])])

    def timed(self, queries: Sequence[str]) -> tuple[float, list[list[Row]]]:
        """The seconds that the queries take together, and the rows of each."""
        began = time.perf_counter()
        lines = self.ask_unparsed(queries)
        return time.perf_counter() - began, [json.loads(line) for line in lines]

    def cpu_seconds(self) -> float:
        """The processor time that it has used. This needs Linux."""
        threads = Path(f"/proc/{self._process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def ask(self, queries: Sequence[str]) -> list[list[Row]]:
        """The rows of each query."""
        return [json.loads(line) for line in self.ask_unparsed(queries)]
