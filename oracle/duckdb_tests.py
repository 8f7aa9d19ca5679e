"""Runs DuckDB's own tests of subqueries, sets, joins and windows on DuckDB and on KnapDB.

Each `query` record that DuckDB answers gets a verdict:

  agree      The same rows, with numbers equal to a millionth. Order counts under an outermost ORDER BY.
  refused    KnapDB gave an error, crashed or hung, on the query or on a statement that the query needs.
  reordered  The same rows in another order, as ties and the place of NULLs allow.
  different  Other rows.

A `statement error` record that DuckDB fails and KnapDB runs is `accepted`.

A loop makes its first pass. `require` is ignored: a record that lacks an extension or a file fails on
DuckDB, and is not counted. Nor is EXPLAIN. Both engines keep their default settings, but for the time zone.
"""

import argparse
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from queue import Empty, SimpleQueue

from .engines import Database, Engine
from .outcomes import Comparer, Failure, Outcome, shown
from .sqllogic import Record, is_ordered, records, statements

FOLDERS = ("subquery", "setops", "join", "window")
VERDICTS = ("agree", "refused", "reordered", "different")
COMPARER = Comparer(relative=1e-6, absolute=1e-6, naive_is_utc=True)

LEFT_OUT = re.compile(r"(explain|pragma|set|reset)\s+(?!time\s*zone)", re.IGNORECASE)
READING = re.compile(r"[\s(]*(select|from|values|describe)\b", re.IGNORECASE)
TARGET = re.compile(
    r"\b(?P<verb>create|insert|update|delete|drop|alter|copy|truncate)\s+"
    r"(?:(?:or|replace|temp|temporary|table|view|macro|function|type|sequence|schema|into|from|if|not|exists)\s+)*"
    r'(?:\w+\.)*"?(?P<name>\w+)',
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Finding:
    file: str
    record: Record
    verdict: str
    expected: Outcome
    actual: Outcome
    reason: str = ""

    def __str__(self) -> str:
        cause = f"  cause:  {self.reason}\n" if self.reason.startswith("set-up") else ""
        return (
            f"{self.verdict} {self.file}:{self.record.line}\n{self.record.sql}\n"
            f"  duckdb: {shown(self.expected)}\n  knapdb: {shown(self.actual)}\n{cause}"
        )


class FileRun:
    """One file on both engines."""

    def __init__(self, name: str, duckdb: Database, knapdb: Database) -> None:
        self.name, self.duckdb, self.knapdb = name, duckdb, knapdb
        self.spoiled: dict[str, str] = {}
        """The tables and other objects that the engines no longer share, each with the reason."""
        self.in_transaction: set[str] = set()
        duckdb.reset()
        knapdb.reset()

    def findings(self, text: str) -> Iterator[Finding]:
        for record in records(text):
            parts = [sql for sql in statements(record.sql) if not LEFT_OUT.match(sql)]
            if not parts:
                continue
            cause = self._cause(record.sql)
            expected, actual = [self._run(sql) for sql in parts][-1]
            if isinstance(expected, Failure):
                if record.kind == "error" and not isinstance(actual, Failure) and not cause:
                    yield Finding(self.name, record, "accepted", expected, actual)
            elif record.kind == "query":
                if isinstance(actual, Failure):
                    verdict, cause = "refused", cause or actual.reason()
                elif COMPARER.agree(expected, actual, ordered=is_ordered(parts[-1]) and not record.is_sorted):
                    verdict = "agree"
                elif cause:
                    verdict = "refused"
                else:
                    verdict = "reordered" if COMPARER.agree(expected, actual, ordered=False) else "different"
                yield Finding(self.name, record, verdict, expected, actual, cause)

    def _cause(self, sql: str, besides: str = "") -> str:
        words = (word for word in re.findall(r"\w+", sql.lower()) if word != besides)
        return next((self.spoiled[word] for word in words if word in self.spoiled), "")

    def _run(self, sql: str) -> tuple[Outcome, Outcome]:
        if READING.match(sql):
            return self.duckdb.query(sql), self.knapdb.query(sql)
        expected, actual = self.duckdb.change(sql), self.knapdb.change(sql)
        if re.match(r"begin|start", sql, re.IGNORECASE):
            self.in_transaction.clear()
        elif re.match(r"rollback|abort", sql, re.IGNORECASE):
            self.spoiled |= dict.fromkeys(self.in_transaction, "set-up: ROLLBACK")
        elif target := TARGET.search(sql):
            name, replaces = target["name"].lower(), target["verb"].lower() in ("create", "drop")
            self.in_transaction.add(name)
            cause = self._cause(sql, besides=name if replaces else "")
            if isinstance(expected, Failure):
                if not isinstance(actual, Failure):
                    self.spoiled.setdefault(name, "set-up: a change that DuckDB refuses was made")
            elif isinstance(actual, Failure):
                self.spoiled[name] = cause or f"set-up: {actual.reason()}"
            elif cause:
                self.spoiled[name] = cause
            elif replaces:
                self.spoiled.pop(name, None)
        return expected, actual


def run_files(root: Path, files: SimpleQueue[Path], timeout_seconds: float) -> list[Finding]:
    findings: list[Finding] = []
    with (
        closing(Engine("duckdb", timeout_seconds)) as duckdb,
        closing(Engine("knapdb", timeout_seconds)) as knapdb,
    ):
        while True:
            try:
                path = files.get_nowait()
            except Empty:
                return findings
            run = FileRun(path.relative_to(root).as_posix(), duckdb, knapdb)
            findings += run.findings(path.read_text(encoding="utf-8", errors="replace"))


def summary(name: str, findings: list[Finding]) -> str:
    tally = Counter(finding.verdict for finding in findings)
    total = sum(tally[verdict] for verdict in VERDICTS)
    counts = ", ".join(f"{tally[verdict]:4} {verdict}" for verdict in VERDICTS)
    share = tally["agree"] / max(total, 1)
    return f"{name:9}{counts}, of {total:4} ({share:.1%} agree); {tally['accepted']} errors accepted"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("root", type=Path, help="the folder test/sql of duckdb/duckdb")
    parser.add_argument("--only", default="*", metavar="GLOB", help="such as 'subquery/lateral/*'")
    parser.add_argument("--show", action="append", default=[], choices=[*VERDICTS, "accepted"])
    parser.add_argument("--out", type=Path, help="a file for every record that does not agree")
    parser.add_argument("--reasons", type=int, default=40, help="how many reasons for refusal to print")
    parser.add_argument("--timeout", type=float, default=5, help="in seconds, for each statement")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()

    files: SimpleQueue[Path] = SimpleQueue()
    for path in sorted(path for folder in FOLDERS for path in (args.root / folder).rglob("*.test")):
        if fnmatch(path.relative_to(args.root).as_posix(), args.only):
            files.put(path)
    if files.empty():
        parser.error(f"no .test file in {', '.join(FOLDERS)} of {args.root} matches {args.only}")
    with ThreadPoolExecutor(args.jobs) as pool:
        jobs = [pool.submit(run_files, args.root, files, args.timeout) for _ in range(args.jobs)]
    findings = sorted((each for job in jobs for each in job.result()), key=lambda each: each.file)

    for finding in findings:
        if finding.verdict in args.show:
            print(finding)
    if args.out:
        text = "\n".join(str(finding) for finding in findings if finding.verdict != "agree")
        args.out.write_text(text, encoding="utf-8")
    refused = [finding for finding in findings if finding.verdict == "refused"]
    for reason, count in Counter(finding.reason for finding in refused).most_common(args.reasons):
        first = next(finding for finding in refused if finding.reason == reason)
        print(f"{count:5} {reason}  [{first.file}:{first.record.line}]")
    for folder in FOLDERS:
        print(summary(folder, [finding for finding in findings if finding.file.startswith(folder)]))
    print(summary("total", findings))


if __name__ == "__main__":
    main()
