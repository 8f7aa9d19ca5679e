"""Gives the knapdb program statements at each limit and far past it, under a cap on memory and time."""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import page

TABLE = "CREATE TABLE t AS SELECT value AS a, value % 7 AS b FROM range(100);"
COUNT = "SELECT count(*) FROM t WHERE "
MANY_ROWS = 100_000_000


def listed(count: int, between: str, item: Callable[[int], str]) -> str:
    return between.join(map(item, range(count)))


def doubling(times: int) -> str:
    steps = listed(times, ", ", lambda n: f"w{n + 1} AS (SELECT a FROM w{n} UNION ALL SELECT a FROM w{n})")
    return f"WITH w0 AS (SELECT a FROM t), {steps} SELECT count(*) FROM w{times}"


def joined(tables: int) -> str:
    return "SELECT count(*) FROM t" + listed(tables - 1, "", lambda n: f" JOIN t u{n} ON u{n}.a = t.a")


def sized(size: int) -> Iterator[tuple[str, str, str, str]]:
    """Each limit, a statement `size` times as large as it allows, the answer at size 1, and the refusal."""
    text = 16_000_000
    yield "Text", f"SELECT length('{'x' * text * size}')", str(text), "bytes"
    rows = listed(330_000 * size, ",", lambda n: f"({n},1)")
    yield "Words", f"SELECT sum(column2) FROM (VALUES {rows})", "330000", "words"
    yield "Parentheses", f"{COUNT}{'(' * 190 * size}a < 3{')' * 190 * size}", "3", "nested too deeply"
    nested = f"SELECT count(*) FROM {'(SELECT a FROM ' * 95 * size}t{')' * 95 * size}"
    yield "Subqueries", nested, "100", "nested too deeply"
    yield "Chain of OR", COUNT + listed(990 * size, " OR ", lambda n: f"a = {2 * n}"), "50", "levels"
    yield "Chain of +", f"SELECT max(a{' + b' * 990 * size}) FROM t", "6037", "levels"
    yield "IN", f"{COUNT}a IN ({listed(250_000 * size, ',', lambda n: str(5 * n))})", "20", "values in one IN"
    union = listed(1000 * size, " UNION ALL ", lambda _: "SELECT 1 AS a")
    yield "Set operations", f"SELECT sum(a) FROM ({union})", "1000", "set operations"
    yield "Joined tables", joined(128 * size), "100", "tables"
    yield "Steps", doubling(10 * size), "102400", "steps"
    columns = listed(16_384 * size, ",", lambda n: f"{n} AS c{n}")
    yield "Columns", f"CREATE TABLE w AS SELECT {columns}; SELECT c9 FROM w WHERE c1 = 1", "9", "columns"


def cases() -> Iterator[tuple[str, str, int, str]]:
    """A name, a script, its exit status, and what it must print."""
    for (name, within, answer, _), (_, past, _, refusal) in zip(sized(1), sized(3), strict=True):
        yield f"{name}, at the limit", within, 0, answer
        yield f"{name}, past it", past, 1, refusal
    keys = f"(SELECT value * 7919 % {MANY_ROWS} AS k, value AS v FROM range({MANY_ROWS}))"
    yield "A sort that spills", f"SELECT k FROM {keys} ORDER BY k, v OFFSET {MANY_ROWS - 1}", 0, "99999999"
    groups = f"SELECT sum(n) FROM (SELECT count(*) AS n, min(v) FROM {keys} GROUP BY k)"
    yield "Groups that spill", groups, 0, str(MANY_ROWS)
    yield (
        "A join past query_memory",
        f"SELECT count(*) FROM {keys} t JOIN {keys} u USING (k)",
        1,
        "query_memory",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knapdb", type=Path, required=True, help="the program")
    parser.add_argument("--megabytes", type=page.positive, default=4000, help="the cap on memory")
    parser.add_argument("--seconds", type=page.positive, default=120, help="the cap on processor time")
    args = parser.parse_args()

    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_DATA, (args.megabytes << 20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (args.seconds,) * 2)

    command = [args.knapdb, "--format=csv", "--set=min_index_rows=0", "--set=query_memory=500MB"]
    failures = 0
    for name, script, status, expected in cases():
        with tempfile.TemporaryFile("w+") as source, tempfile.TemporaryFile("w+") as sink:
            source.write(TABLE + script)
            source.seek(0)
            began = time.perf_counter()
            process = subprocess.Popen(command, stdin=source, stdout=sink, stderr=sink, preexec_fn=cap)
            _, ending, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(ending)
            seconds = time.perf_counter() - began
            sink.seek(0)
            last = sink.read().strip().rpartition("\n")[2]
        is_right = process.returncode == status and (expected in last if status else expected == last)
        failures += not is_right
        verdict = "" if is_right else f"WRONG: status {process.returncode}, {last[:200]!a}"
        print(f"{name:32}{page.duration(seconds):>10}{usage.ru_maxrss // 1000:>7} MB  {verdict}", flush=True)
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
