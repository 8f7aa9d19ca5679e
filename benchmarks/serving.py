"""Many clients asking random ranges of one server; then one client, of two workers."""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import numpy.typing as npt
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq

QUERY = "SELECT sum(b) FROM t WHERE a BETWEEN %s AND %s"
COLD_ROUND_S = 5
Sums = npt.NDArray[np.int64]


@contextmanager
def started(program: Path, *arguments: str) -> Iterator[tuple[str, int]]:
    """The address and the process number of a server or a worker."""
    process = subprocess.Popen(
        [program, *arguments, "--listen=127.0.0.1:0"], stderr=subprocess.PIPE, text=True
    )
    try:
        yield (
            next(line for line in process.stderr or () if line.startswith("Listening")).split()[-1],
            process.pid,
        )
    finally:
        process.kill()
        process.wait()


def resident_megabytes(process: int) -> float:
    """This needs Linux."""
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def write_table(path: Path, rows: int) -> Sums:
    """Returns, for each key, the sum of `b` over all lesser keys."""
    rng = np.random.default_rng(1)
    a, b = rng.integers(rows, size=rows, dtype=np.int32), rng.integers(1000, size=rows)
    pq.write_table(pa.table({"a": a, "b": b}), path, compression="none", use_dictionary=False)
    return np.concatenate([[0], np.bincount(a, b, rows).astype(np.int64).cumsum()])


def client(address: str, sums: Sums, seed: int, seconds: float, strategy: str, share: float) -> list[float]:
    """The seconds that each of its queries took. It checks every answer."""
    rng, width, times = np.random.default_rng(seed), int(len(sums) * share), []
    with psycopg.connect(f"postgresql://user@{address}/knapdb", autocommit=True) as connection:
        connection.execute(f"SET knapdb.strategy = {strategy}".encode())
        end = time.perf_counter() + seconds
        while (began := time.perf_counter()) < end:
            low = int(rng.integers(len(sums) - width - 1))
            answer = connection.execute(QUERY, [low, low + width - 1]).fetchone()
            times.append(time.perf_counter() - began)
            if answer != (sums[low + width] - sums[low],):
                raise SystemExit(f"a wrong answer from {low}: {answer}")
    return times


def crowd(address: str, sums: Sums, clients: int, seconds: float, strategy: str) -> tuple[float, float]:
    """Queries a second, and the 99th percentile of their seconds."""
    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        each = pool.map(lambda seed: client(address, sums, seed, seconds, strategy, 0.01), range(clients))
        times = np.concatenate(list(each))
    return len(times) / (time.perf_counter() - began), float(np.percentile(times, 99))


def report(name: str, measured: tuple[float, float], process: int) -> float:
    rate, slow_s = measured
    megabytes = resident_megabytes(process)
    print(f"{name}: {rate:,.0f} queries/s, 99% within {slow_s * 1e3:.1f} ms; {megabytes:,.0f} MB", flush=True)
    return rate


def is_ready(address: str) -> bool:
    with psycopg.connect(f"postgresql://user@{address}/knapdb") as connection:
        return connection.execute("SELECT state FROM knapdb_indexes").fetchall() == [("ready",)]


def serve(program: Path, path: Path, sums: Sums, clients: int, seconds: float) -> None:
    with started(program, "serve", str(path)) as (address, process):
        scan_rate = report("scan", crowd(address, sums, clients, seconds / 4, "scan"), process)
        began = time.perf_counter()
        while not is_ready(address):
            crowd(address, sums, clients, COLD_ROUND_S, "auto")
        print(f"from cold: ready within {time.perf_counter() - began:.0f} s")
        for quarter in range(1, 5):
            rate = report(f"converged {quarter}", crowd(address, sums, clients, seconds / 4, "auto"), process)
            print(f"  {rate / scan_rate:.0f} times as many as scans")


def spread(program: Path, path: Path, sums: Sums, seconds: float) -> None:
    with ExitStack() as stack:
        workers = [
            stack.enter_context(started(program, "worker", f"--allow={path.parent}")) for _ in range(2)
        ]
        began, names = time.perf_counter(), ",".join(address for address, _ in workers)
        address, process = stack.enter_context(started(program, "serve", str(path), f"--workers={names}"))
        print(f"two workers load in {time.perf_counter() - began:.1f} s")
        times = client(address, sums, 0, seconds, "auto", 1e-4)
        last_s = statistics.median(times[-20:])
        print(f"first query {times[0] * 1e3:.1f} ms; the last of {len(times)}: {last_s * 1e3:.1f} ms")
        with psycopg.connect(f"postgresql://user@{address}/knapdb") as connection:
            facts = connection.execute(
                "SELECT sum(rows), sum(index_bytes) FROM knapdb_shares GROUP BY worker"
            )
            for rows, index in facts:
                print(
                    f"a worker: {rows / (len(sums) - 1):.0%} of the rows, {index / rows:.1f} index bytes each"
                )
        held = sum(resident_megabytes(worker) for _, worker in workers)
        print(f"workers: {held:,.0f} MB; coordinator: {resident_megabytes(process):,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--knapdb", type=Path, required=True)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=60, help="of converged queries, told in quarters")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sums = write_table(path := Path(folder) / "t.parquet", args.rows)
        serve(args.knapdb, path, sums, args.clients, args.seconds)
        spread(args.knapdb, path, sums, args.seconds / 4)


if __name__ == "__main__":
    main()
