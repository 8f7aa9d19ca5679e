"""Drags random dashboards on DuckDB and KnapDB. The exit status is 1 for a wrong answer or a refusal."""

import argparse
import itertools
import sys
import time
from contextlib import closing

from ..engines import Engine
from .rounds import Findings, run

TIMEOUT_SECONDS = 60


def main() -> None:
    parser = argparse.ArgumentParser("python -m oracle.drags", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--queries", type=int, default=10_000, help="rounded up to whole seeds")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="begin no seed after this time")
    args = parser.parse_args()

    findings, began = Findings(), time.monotonic()
    with (
        closing(Engine("knapdb", TIMEOUT_SECONDS)) as knapdb,
        closing(Engine("duckdb", TIMEOUT_SECONDS)) as duckdb,
    ):
        for seed in itertools.count(args.seed):
            if findings.verdicts.total() >= args.queries or time.monotonic() - began > args.seconds:
                break
            run(seed, knapdb, duckdb, findings)
            if findings.faults:
                print(findings.faults.pop(), end="\n\n", flush=True)
    explained = findings.served.pop("explained", 0)
    print(f"Of {explained} queries that were also explained, these served:")
    for kind, count in findings.served.most_common():
        print(f"{count:9} {count / explained:6.1%}  {kind}")
    print(f"Seeds {args.seed} to {seed - 1}, in {time.monotonic() - began:.0f} s: {dict(findings.verdicts)}")
    sys.exit(1 if findings.verdicts["different"] or findings.verdicts["refused"] else 0)


if __name__ == "__main__":
    main()
