"""DuckDB and KnapDB, each in a process that is replaced if it dies or hangs."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import tempfile
from datetime import UTC, datetime
from multiprocessing.connection import Connection
from typing import Any, Literal, Protocol

from .outcomes import CRASHED, HUNG, Failure, Outcome, Rows

Name = Literal["duckdb", "knapdb"]

MEMORY = "2GB"
START_SECONDS = 120


class Database(Protocol):
    def reset(self) -> None:
        """Starts again with no tables and the default settings."""

    def query(self, sql: str) -> Outcome:
        """Runs a statement that changes nothing."""

    def change(self, sql: str) -> Outcome:
        """Runs a statement whose effect later ones need."""


def in_utc(rows: Rows) -> Rows:
    """Python holds a time in the repeated hour of one zone to be unequal to any time in another."""
    if not any(type(value) is datetime and value.tzinfo for row in rows for value in row):
        return rows
    return [tuple(map(_in_utc, row)) for row in rows]


def _in_utc(value: Any) -> Any:
    if type(value) is datetime and value.tzinfo:
        with contextlib.suppress(OverflowError):
            return value.astimezone(UTC)
    return value


def _connect(name: Name, module: Any) -> Any:
    if name == "knapdb":
        return module.connect(query_memory=MEMORY)
    db = module.connect(config={"autoinstall_known_extensions": False, "threads": 1, "memory_limit": MEMORY})
    db.execute("SET timezone = 'UTC'; SET enable_progress_bar = false")
    return db


def _serve(name: Name, folder: str, pipe: Connection) -> None:
    """Answers a text with its outcome, and None with a new database."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Resolving a backtrace takes long enough to look like a hang.
    os.environ["RUST_BACKTRACE"] = "0"
    module, db = importlib.import_module(name), None
    os.chdir(folder)
    # A caught panic prints itself, and is reported as an error too.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    with contextlib.suppress(EOFError, OSError):
        while True:
            request = pipe.recv()
            if db is None or request is None:
                if db is not None:
                    db.close()
                db = _connect(name, module)
                pipe.send([])
                continue
            try:
                result = db.execute(request)
                pipe.send(in_utc(result.fetchall()) if result.description else [])
            except Exception as error:
                pipe.send(Failure(f"{type(error).__name__}: {error}"))


class Engine:
    """After a crash or a hang, the changes so far are made again in a new process."""

    def __init__(self, name: Name, timeout_seconds: float) -> None:
        self.name = name
        self.timeout_seconds = timeout_seconds
        self._folder = tempfile.TemporaryDirectory(prefix="oracle-")
        self._changes: list[str] = []
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(self.name, self._folder.name, far_end), daemon=True
        )
        self.process.start()
        far_end.close()
        if isinstance(self._ask(None, START_SECONDS), Failure):
            raise RuntimeError(f"{self.name} does not start: is it installed, or on PYTHONPATH?")
        for sql in self._changes:
            self._ask(sql, START_SECONDS)

    def _stop(self) -> None:
        self.process.kill()
        self.process.join()
        self._pipe.close()

    def _ask(self, request: str | None, seconds: float) -> Outcome:
        try:
            self._pipe.send(request)
            outcome: Outcome = self._pipe.recv() if self._pipe.poll(seconds) else HUNG
        except (EOFError, OSError):
            return CRASHED
        return outcome

    def reset(self) -> None:
        self._changes.clear()
        if isinstance(self._ask(None, START_SECONDS), Failure):
            self._stop()
            self._start()

    def query(self, sql: str) -> Outcome:
        outcome = self._ask(sql, self.timeout_seconds)
        # After an internal error, DuckDB may refuse all further statements.
        if isinstance(outcome, Failure) and (
            outcome.is_fatal or outcome.message.startswith(("FatalException", "InternalException"))
        ):
            self._stop()
            self._start()
        return outcome

    def change(self, sql: str) -> Outcome:
        outcome = self.query(sql)
        if not isinstance(outcome, Failure):
            self._changes.append(sql)
        return outcome

    def close(self) -> None:
        self._stop()
        self._folder.cleanup()
