"""Asks DuckDB and KnapDB random nested SQL, and has PostgreSQL settle their disputes.

Each seed makes its own tables and statements. The exit status is 1 for a wrong answer, or for 2% refused.
"""

import argparse
import itertools
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from threading import Lock

from ..engines import Engine
from ..postgres import Postgres
from .judge import Judge, Verdict
from .rounds import Fuzzer, size
from .tally import HEADINGS, Tally

PROGRESS_SECONDS = 30


def seeds(first: int, statements: int, done: set[int]) -> Iterator[int]:
    for seed in itertools.count(first):
        if statements <= 0:
            return
        statements -= size(seed)
        if seed not in done:
            yield seed


class Run:
    """The engines have processes of their own, so a thread is enough for each job."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.tally = Tally.load(args.tally) if args.tally and args.tally.exists() else Tally()
        self.seeds = seeds(args.seed, args.queries, set(self.tally.seeds))
        self.lock = Lock()
        self.started = self.reported = time.monotonic()
        self.is_stopping = False

    def _exchange(self, finished: Tally) -> int | None:
        """Takes a round's tally, and gives the next seed."""
        with self.lock:
            self.tally.add(finished)
            now = time.monotonic()
            if now - self.reported > PROGRESS_SECONDS:
                self.reported = now
                print(f"{now - self.started:.0f} s: {dict(self.tally.verdicts)}", file=sys.stderr)
                if self.args.tally:
                    self.tally.save(self.args.tally)
            return (
                None if self.is_stopping or now - self.started > self.args.seconds else next(self.seeds, None)
            )

    def job(self) -> None:
        with (
            closing(Engine("knapdb", self.args.timeout)) as knapdb,
            closing(Engine("duckdb", self.args.timeout)) as duckdb,
            closing(Postgres()) as postgres,
        ):
            shrunk: set[Verdict] = {"different", *self.args.show}
            judge = Judge(knapdb, duckdb, postgres, self.args.naive_is_utc)
            fuzzer = Fuzzer(judge, shrunk, self.args.shrinks, self.args.only)
            finished = Tally()
            while (seed := self._exchange(finished)) is not None:
                finished = fuzzer.round(seed)

    def finish(self) -> None:
        with ThreadPoolExecutor(self.args.jobs) as pool:
            try:
                for job in [pool.submit(self.job) for _ in range(self.args.jobs)]:
                    job.result()
            except KeyboardInterrupt:
                print("Finishing the rounds that have begun.", file=sys.stderr)
            finally:
                self.is_stopping = True
        if self.args.tally:
            self.tally.save(self.args.tally)


def main() -> None:
    parser = argparse.ArgumentParser("python -m oracle.fuzz", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--queries", type=int, default=10_000, help="rounded up to whole seeds")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=float("inf"), help="begin no seed after this time")
    parser.add_argument("--tally", type=Path, help="a file to add the counts to; its seeds are not run again")
    parser.add_argument(
        "--show", action="append", default=[], choices=HEADINGS, help="shrink and print these too"
    )
    parser.add_argument(
        "--only", action="append", default=[], metavar="CONSTRUCT", help="ask only statements that have it"
    )
    parser.add_argument("--shrinks", type=int, default=40, help="the most failures that each job shrinks")
    parser.add_argument("--groups", type=int, default=30, help="the most groups to print for each verdict")
    parser.add_argument("--timeout", type=float, default=20, help="in seconds, for each statement")
    parser.add_argument(
        "--naive-is-utc", action="store_true", help="for the first release, whose TIMESTAMPTZ has no zone"
    )
    args = parser.parse_args()

    # So that PostgreSQL is stopped and the tally saved.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run = Run(args)
    run.finish()
    print(run.tally.coverage(), end="\n\n")
    for verdict in HEADINGS:
        print(run.tally.findings(verdict, args.groups, verdict in ("different", *args.show)), end="\n\n")
    print(run.tally.summary())
    print(f"This run took {time.monotonic() - run.started:.0f} s.")
    sys.exit(0 if run.tally.is_passing else 1)


if __name__ == "__main__":
    main()
